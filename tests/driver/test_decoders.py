"""Properties of the host's frame and stream decoders."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from labscript_fesh.driver.link import framing
from labscript_fesh.record.stream import Decoder, joined
from tests.bench import frame

seeded = settings(derandomize=True, max_examples=150, deadline=None, database=None)
awkward = st.sampled_from([0xC0C0C0C0, 0xDBDBDBDB, 0xDCDBDDDB, 0xC0DBDCDD, 0])
bodies = st.lists(st.lists(awkward | st.integers(0, 2**32 - 1), min_size=1, max_size=9), max_size=5)


def decode_in_pieces(data, cuts):
    decoder, edges = framing.Deframer(9, fewest_words=1), [0, *sorted(cuts), len(data)]
    return [
        body for a, b in zip(edges, edges[1:], strict=False) for body in decoder.feed(data[a:b])
    ]


@seeded
@given(bodies, st.lists(st.integers(0, 300), max_size=6), st.binary(max_size=200))
def test_frames_survive_any_cuts_and_any_noise_between_them(words, cuts, noise):
    for body in words:
        assert framing.encode(framing.pack(body)) == frame(*body)
    data = noise.join(frame(*body) for body in words)
    assert decode_in_pieces(noise + data, cuts) == [framing.pack(body) for body in words]


@seeded
@given(bodies.filter(bool), st.data())
def test_damage_loses_frames_but_never_invents_one(words, data):
    stream = bytearray(b"".join(frame(*body) for body in words))
    at = data.draw(st.integers(0, len(stream) - 1))
    stream[at : at + 1] = data.draw(st.binary(max_size=3))
    decoded = decode_in_pieces(bytes(stream), [])
    assert set(decoded) <= {framing.pack(body) for body in words}
    assert len(decoded) >= len(words) - 1


def test_an_endless_frame_takes_no_memory():
    decoder = framing.Deframer(9, fewest_words=1)
    for _ in range(100):
        assert decoder.feed(bytes(10_000)) == []
    assert len(decoder._partial) < 100
    assert decoder.feed(frame(7)) == [framing.pack([7])]


def encode_stream(samples):
    """The format as docs/developers/protocol.md gives it, a sample at a time."""

    def signed(value, bits):
        return (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)

    words, last, step = [], (0, 0, 0), 0
    steps = []
    for gap, *now in samples:
        step += gap
        if gap != 1 or not words:
            words.append(0xC0000000 | step % 2**28)
        a, b, g = (signed(n - p, w) for n, p, w in zip(now, last, (24, 24, 20), strict=True))
        if (signed(a, 20), signed(b, 20)) != (a, b):
            words.append(0xA0000000 | (b >> 20) % 16 << 4 | (a >> 20) % 16)
        if (signed(a, 10), signed(b, 10), signed(g, 11)) != (a, b, g):
            words.append(
                1 << 31 | (g >> 11) % 512 << 20 | (b >> 10) % 1024 << 10 | (a >> 10) % 1024
            )
        words.append(g % 2048 << 20 | b % 1024 << 10 | a % 1024)
        last = now
        steps.append(step)
    return np.array(words, np.uint32), steps


edges = [sign * 2**bits + nudge for bits in (9, 10, 19) for sign in (1, -1) for nudge in (-1, 0)]
adc = st.sampled_from([0, 2**23 - 1, -(2**23), *edges]) | st.integers(-(2**23), 2**23 - 1)
gate = st.sampled_from([0, 1023, 1024, 2**19, 2**20 - 1]) | st.integers(0, 2**20 - 1)
gaps = st.sampled_from([1, 1, 1, 2, 1000, 2**28 - 1])


@seeded
@given(st.lists(st.tuples(gaps, adc, adc, gate), max_size=30), st.integers(0, 100))
def test_the_stream_is_lossless_and_may_be_cut_anywhere(samples, kept):
    words, steps = encode_stream(samples)
    expected = [(step, *sample[1:]) for step, sample in zip(steps, samples, strict=True)]
    decoder, found = Decoder(1600), []
    for part, fed in ((words[:kept], words[:kept]), (words[kept:], words)):
        rows = decoder.feed(part)
        found += zip(rows.step, rows.feedback, rows.validation, rows.gate, strict=True)
        assert found == expected[: np.count_nonzero(fed < 2**31)]


@seeded
@given(st.lists(st.tuples(st.integers(1, 1024), adc, adc, gate), max_size=9), st.integers(0, 45))
def test_blocks_are_the_means_of_their_sums(blocks, cut):
    words, step = [], 1
    for count, a, b, g in blocks:
        step += count
        bits = count | count * a % 2**34 << 11 | count * b % 2**34 << 45 | count * g << 79
        words += [0xC0000000 | step, *(0xB0000000 | (bits >> 28 * n) % 2**28 for n in range(4))]
    decoder, stream = Decoder(1600), np.array(words, np.uint32)
    rows = joined([decoder.feed(stream[:cut]), decoder.feed(stream[cut:])])
    assert list(zip(*rows[1:], strict=True)) == blocks
    assert rows.step.tolist() == (np.cumsum(rows.length) - rows.length + 1).tolist()
