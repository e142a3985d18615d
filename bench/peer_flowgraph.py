"""Drives gr-lora_sdr. It runs under GNU Radio's own Python: a job comes as JSON, and a result goes back."""

import json
import sys
import time
from typing import Any

import pmt
from gnuradio import blocks, gr, lora_sdr

_BANDWIDTH_HZ = 125_000


def _receiver(graph: Any, source: Any, job: dict[str, Any], sf: int) -> Any:
    bandwidth_hz = round(job.get("bandwidth_hz", _BANDWIDTH_HZ))
    implicit = job.get("implicit", False)
    oversampling = round(job["rate_hz"] / bandwidth_hz)
    sync = lora_sdr.frame_sync(868_000_000, bandwidth_hz, sf, implicit, [job.get("sync_word", 0x34)], oversampling, 8)
    header = lora_sdr.header_decoder(implicit, job.get("cr", 1), job.get("length", 12), job.get("crc", True), 2, False)
    sink = blocks.vector_sink_b()
    soft = lora_sdr.fft_demod(True, True), lora_sdr.gray_mapping(True), lora_sdr.deinterleaver(True)
    chain = sync, *soft, lora_sdr.hamming_dec(True), header, lora_sdr.dewhitening(), lora_sdr.crc_verif(0, False)
    graph.connect(source, *chain, sink)
    graph.msg_connect(header, "frame_info", sync, "frame_info")
    graph.kept = [*getattr(graph, "kept", []), chain]
    return sink


def _payloads(sink: Any, job: dict[str, Any]) -> list[str]:
    data = bytes(sink.data())
    if not job.get("crc", True):  # these frames come out untagged
        return [data[first : first + job["length"]].hex() for first in range(0, len(data), job["length"])]
    frames = [(tag.offset, pmt.to_python(tag.value)) for tag in sink.tags()]
    return [data[first : first + info["pay_len"]].hex() for first, info in frames if info.get("crc_valid")]


def receive(job: dict[str, Any]) -> dict[str, Any]:
    graph = gr.top_block()
    source = blocks.file_source(gr.sizeof_gr_complex, job["path"], False)
    source.set_min_output_buffer(
        max(round(4 * job["rate_hz"] / job.get("bandwidth_hz", _BANDWIDTH_HZ)) << max(job["sfs"]), 1 << 17)
    )
    sinks = [_receiver(graph, source, job, sf) for sf in job["sfs"]]
    began = time.process_time()
    graph.run()
    return {"cpu_s": time.process_time() - began, "payloads": [one for sink in sinks for one in _payloads(sink, job)]}


def transmit(job: dict[str, Any]) -> dict[str, Any]:
    (sf,) = job["sfs"]
    cr = job["cr"]
    rate_hz = round(job["rate_hz"])
    graph = gr.top_block()
    source = blocks.vector_source_b(list("".join(f"{p}," for p in job["payloads"]).encode()))
    sink = blocks.file_sink(gr.sizeof_gr_complex, job["path"])
    pause = 12 * rate_hz // _BANDWIDTH_HZ << sf
    chain = (
        lora_sdr.whitening(True, False, ",", "packet_len"), lora_sdr.header(job["implicit"], job["crc"], cr),
        lora_sdr.add_crc(job["crc"]), lora_sdr.hamming_enc(cr, sf), lora_sdr.interleaver(cr, sf, 2, _BANDWIDTH_HZ),
        lora_sdr.gray_demap(sf), lora_sdr.modulate(sf, rate_hz, _BANDWIDTH_HZ, [0x34], pause, 8),
    )  # fmt: skip
    graph.connect(source, *chain, sink)
    graph.run()
    sink.close()
    return {}


if __name__ == "__main__":
    jobs = json.load(sys.stdin)
    print("\n" + json.dumps([transmit(job) if "payloads" in job else receive(job) for job in jobs]))
