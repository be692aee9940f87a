from gateware_amaranth.interface.registers import PROTOCOL_VERSION
from tests.bench import Bench, both_engines
from tests.released import surface

#: By protocol. The request is the same in all, so that each end can tell what the other speaks.
OPENING_REPLIES = {
    1: "c08100dbdc0000dbdc00004645534801000000010000000000000001000000000080003b8e3ca8c0",
    2: "c08100dbdc0000dbdc000046455348020000000200000000000000010000000000800003775d2ec0",
    3: "c08100dbdc0000dbdc0000464553480300000003000000000000000100000000008000d4dd52e5c0",
}


def test_every_released_name_and_argument_is_still_there():
    released = surface.pinned(surface.PUBLIC_NAMES)
    assert len(released) > 100
    assert released - surface.public_names() == set()


def test_nothing_becomes_public_by_accident():
    assert surface.new_names() == set()


def test_the_wire_format_changes_only_with_its_version():
    assert surface.wire_format() == surface.pinned(surface.WIRE_FORMAT)


@both_engines
def test_the_opening_exchange_byte_for_byte(engine):
    with Bench(engine) as bench:
        bench.port.write(bytes.fromhex("c0 0100dbdc00 376f0252 c0"))
        reply = bench.port.read(40)
    assert reply == bytes.fromhex(OPENING_REPLIES[PROTOCOL_VERSION])
    for version, pinned in OPENING_REPLIES.items():
        assert bytes.fromhex(pinned)[:16] == reply[:15] + bytes([version])
