# `lzn serve` in a container. docs/operating.md says how to run it.
FROM python:3.12-slim
COPY . /src
RUN pip install --no-cache-dir '/src[mqtt]' && rm -rf /src \
    && useradd --create-home lzn && install -d -o lzn /data
USER lzn
WORKDIR /data
# The kernels serve only the kind of processor that builds the image. On another they are compiled again at the start.
RUN lzn compile
VOLUME /data
ENTRYPOINT ["lzn"]
CMD ["serve", "/etc/lzn/serve.toml"]
