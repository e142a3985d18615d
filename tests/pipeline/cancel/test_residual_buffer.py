import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from lzn.pipeline.cancel.residual_buffer import ResidualBuffer


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.integers(0, 300), st.integers(0, 200), st.integers(0, 250), st.integers(0, 3)), max_size=20)
)
def test_it_shows_what_one_plain_array_would(steps):
    buffer, plain, first, stop = ResidualBuffer(5), np.zeros(5, np.complex64), 5, 5
    for count, given_up, shown, looks in steps:
        samples = np.arange(len(plain), len(plain) + count).astype(np.complex64)
        buffer.append(samples)
        plain = np.append(plain, samples)
        first, stop = min(first + given_up, len(plain)), stop + shown
        buffer.give_up(first)
        if looks:
            buffer.show(stop)
            assert buffer.visible.origin == first and np.array_equal(buffer.visible.samples, plain[first:stop])
        if looks == 1:
            buffer.subtract(first, np.full(len(buffer.visible.samples) // 2, 1j, np.complex64))
            plain[first:][: len(buffer.visible.samples) // 2] -= 1j
        elif looks == 2:
            buffer.hide()
