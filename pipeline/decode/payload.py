"""Decode a whole frame from its symbols' likelihoods."""

import math
from dataclasses import replace

import numpy as np

from lzn.pipeline.lora.bit_chain import Block, Layout, blocks

from .evidence import Evidence
from .long_interleaving import decode_long
from .soft_decision import SUSPECT_ERROR_PROBABILITY, SUSPECT_SCORE, DecodedBlock, SoftBlock
from .validate import DecodedFrame, validate

# Each rival tried is a 1 in 65,536 chance of a false frame, so only a few likely ones are.
BLOCKS_SEARCHED, _LIST_SIZE, _LIST_REACH = 2, 3, 5.0
_FREE_PADDING_PENALTY = 8.0  # log odds against a transmitter whose padding is no codeword
_NEGLIGIBLE_RIVALS = 1.001  # the sum of a symbol's likelihoods, where its best bin is 1


def _decide(evidence: Evidence, layout: Layout, block: Block) -> tuple[SoftBlock, DecodedBlock]:
    """Decide one block.

    Most transmitters pad the last block with codewords, which helps; one that does not is noticed.
    """
    used = layout.n_nibbles - block.first_nibble
    soft = SoftBlock(evidence.rows, layout.sf, block, used)
    decision = soft.decide()
    if used < block.rows and decision.score < -_FREE_PADDING_PENALTY:
        freer = SoftBlock(evidence.rows, layout.sf, block, used, free_padding=True)
        other = freer.decide()
        advantage = other.score - (block.rows - used) * block.cr * math.log(2) - _FREE_PADDING_PENALTY - decision.score
        # Among colliders' peaks, free padding fits anything, and one such guess in sixteen passes the CRC.
        if advantage > 0 and not (evidence.crowded and other.score < -_FREE_PADDING_PENALTY):
            agreed = np.array_equal(other.nibbles[:used], decision.nibbles[:used])
            return freer, replace(
                other, error_probability=max(other.error_probability, 0.0 if agreed else math.exp(-advantage))
            )
    return soft, decision


def decode(evidence: Evidence, layout: Layout, thorough: bool = False) -> DecodedFrame:
    """Decode a frame of this layout.

    `thorough` searches the weakest blocks harder, and spends the CRC on a few close rivals.
    """
    if layout.header.is_long:
        return decode_long(evidence, layout)
    softs, decisions = map(list, zip(*(_decide(evidence, layout, block) for block in blocks(layout)), strict=True))
    decoded = validate(evidence, layout, decisions)
    if decoded.good and decoded.crc == "none":  # passing beliefs can miss a rival, and no CRC would tell
        unsure = [
            float(evidence.rows[block.symbols].sum(axis=1).max()) > _NEGLIGIBLE_RIVALS for block in blocks(layout)
        ]
        unsure = [doubtful or decision.score < 0 for doubtful, decision in zip(unsure, decisions, strict=True)]
        checked = [soft.rivals(d)[0] if check else d for soft, d, check in zip(softs, decisions, unsure, strict=True)]
        return validate(evidence, layout, checked) if any(unsure) else decoded
    if decoded.good or not thorough:
        return decoded
    rivals: list[tuple[float, int, DecodedBlock]] = []
    weakest = sorted(
        range(len(decisions)), key=lambda i: decisions[i].score + SUSPECT_SCORE * min(decisions[i].error_probability, 1)
    )
    for index in weakest[:BLOCKS_SEARCHED]:
        decisions[index], *others = softs[index].rivals(decisions[index])
        rivals += [(decisions[index].score - other.score, index, other) for other in others]
    decoded = validate(evidence, layout, decisions)
    if (
        decoded.crc == "bad"
        and sum(decision.error_probability > SUSPECT_ERROR_PROBABILITY for decision in decisions) <= BLOCKS_SEARCHED
    ):
        for shortfall, index, other in sorted(rivals, key=lambda rival: rival[0])[:_LIST_SIZE]:
            if shortfall < _LIST_REACH:
                listed = validate(evidence, layout, [*decisions[:index], other, *decisions[index + 1 :]])
                if listed.good:
                    return listed
    return decoded
