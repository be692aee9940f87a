"""The serial protocol.

A frame is little-endian 32-bit words and their CRC-32 (zlib's), framed by SLIP (RFC 1055). A
request is a REQUEST word and its arguments. Its reply is a REPLY word, a SUMMARY word and, if the
verdict is OK, its data. Replies keep the order of the requests. A damaged frame gets none.
"""

from enum import IntEnum

from .mains import MAINS_TABLE_WORDS
from .records import GAIN_TABLE_WORDS
from .words import Block, Field, Word

BAUD_RATES = (1_000_000, 2_000_000, 3_000_000)
DEFAULT_BAUD_RATE = 3_000_000

END, ESCAPE, ESCAPED_END, ESCAPED_ESCAPE = 0xC0, 0xDB, 0xDC, 0xDD

#: The most data words in one frame.
CHUNK_WORDS = 256
#: The most words in one checksum, which then takes about 10 ms.
CHECKSUM_WORDS = 1 << 15
#: The longest request, without its CRC.
MAX_REQUEST_WORDS = CHUNK_WORDS + 2
#: Requests wait in a queue of this many words. One that does not fit is dropped.
QUEUE_WORDS = 1024
#: The longest that PAUSE and DRAIN hold back their replies, in clock cycles: 10.5 ms.
PATIENCE_CYCLES = 1 << 19
#: Addresses from here up are a channel's own: its gain table, and then its mains table.
GAIN_TABLE_ADDRESS = 1 << 24
MAINS_TABLE_ADDRESS = GAIN_TABLE_ADDRESS + GAIN_TABLE_WORDS
TABLE_WORDS = GAIN_TABLE_WORDS + MAINS_TABLE_WORDS


class Op(IntEnum):
    IDENTIFY = 1  # -> IDENTITY
    STATUS = 2  # -> STATUS
    PAUSE = 3  # -> STATUS, after the patience has run out
    CONFIGURE = 4  # CONFIG ->; while idle, also repeats the DAC's start-up
    WRITE = 5  # address, words ->
    READ = 6  # address, count -> words
    CHECKSUM = 7  # address, count -> the CRC-32 of those words
    DRAIN = 8  # DRAIN -> words recorded so far, then up to `count` of them
    COMMAND = 9  # COMMAND, two arguments ->
    PLACE = 10  # PLACE ->


class Verdict(IntEnum):
    OK = 0
    MALFORMED = 1  # an unknown operation or channel, or the wrong length
    OUT_OF_RANGE = 2
    REFUSED = 3  # not in this state
    STALE = 4  # a command whose ticket is not the next: a repeat


class Command(IntEnum):
    """Commands act between loop steps, and only with the next ticket, so a repeat does nothing."""

    STOP = 0  # ramp down and disarm; needs no ticket and takes none
    ARM = 1  # program length, ring address
    TRIGGER = 2  # reaches every channel
    MANUAL = 3  # target, rate less one
    CLEAR = 4
    RETUNE = 5  # in MANUAL: keep the set-point and the gains as they are until a CONFIGURE


REPLY_FLAG = 0x80
REQUEST = Word(
    Field("op", 8, "An Op"),
    Field("channel", 8, "The coil, from 0"),
    Field("number", 16, "Chosen by the host"),
)
REPLY = Word(
    Field("op", 8, "The request's, plus 0x80"),
    Field("verdict", 8, "A Verdict"),
    Field("number", 16, "The request's"),
)
SUMMARY = Word(
    Field("state", 3, "A State"),
    Field("fault", 5, "The latched Fault"),
    Field("drive", 2, "A Drive"),
    Field("configured", 1, "CONFIGURE has come since the last reset"),
    Field("waiting", 1, "Armed or at a wait, so ready for a trigger"),
    Field("recording", 1, "More words may join the record"),
    Field("overrun", 1, "The recorder has dropped samples since arming"),
    Field("validation_alive", 1, "The validation ADC is converting"),
    Field("interlock_closed", 1, "The interlock input is high"),
    Field("ticket", 8, "The ticket that the next command needs"),
    Field("use_validation", 1, "The validation ADC's interlocks apply"),
    Field("retuning", 1, "A RETUNE is waiting for its CONFIGURE"),
    Field("line_locked", 1, "The board follows the mains"),
)
COMMAND = Word(
    Field("command", 3, "A Command"),
    Field("drive", 2, "MANUAL: CURRENT or GATE"),
    Field("software", 1, "ARM: ignore the trigger input"),
    Field("start", 1, "ARM: trigger at once"),
    Field("ticket", 8, "From the latest SUMMARY"),
    Field("more", 1, "ARM: other channels follow, so take no trigger until an ARM without this"),
    Field("test_clr", 1, "MANUAL: let go of every DAC's CLR, for as long as this command holds"),
)
#: A channel's share of the memory. After a reset it is all the memory, with no history.
PLACE = Block(
    Field("program", 24, "The program's first address"),
    Field("ring_last", 24, "The record's last address, if before the memory's", (1 << 24) - 1),
    Field("history", 24, "The first address of the history's ring"),
    Field("history_words", 18, "Its length, a multiple of 3; 0 for no history"),
)
DRAIN = Block(
    Field("address", 32, "Where the word at `position` lies in memory"),
    Field("count", 32, "Words wanted; the reply waits for them, within its patience"),
    Field("position", 32, "The first word wanted, counted from arming"),
    Field("released", 32, "Words that the host holds, so the ring may reuse their room"),
)
