import numpy as np

from udpnc.coding.arrays import combination_matrix
from udpnc.coding.decoder import Decoder

PACKETS = np.random.default_rng(1).integers(0, 256, (20, 8), np.uint8)


def absorb(decoder, *combinations):
    payloads = np.array([np.bitwise_xor.reduce(PACKETS[each]) for each in combinations])
    rows = np.arange(len(combinations))
    known, innovative = decoder.absorb(combination_matrix(combinations), payloads, rows)
    return known.tolist(), innovative.tolist()


def test_one_missing_packet_is_recovered_and_two_are_not():
    decoder = Decoder(4, 8, max_kept_xors=0)
    absorb(decoder, [0], [2])
    assert bytes(decoder.readable()) == PACKETS[0].tobytes()
    assert absorb(decoder, [0, 2], [1, 3], [0, 1, 2]) == ([True, False, True], [False, False, True])
    assert bytes(decoder.readable()) == PACKETS[:3].tobytes()


def test_a_packet_twice_in_a_batch_is_new_once():
    assert absorb(Decoder(4, 8), [1], [0], [1]) == ([True] * 3, [True, True, False])


def test_unread_packets_are_never_overwritten():
    decoder = Decoder(4, 8)
    absorb(decoder, [0], [1], [2], [3])
    decoder.consume(7)
    assert absorb(decoder, [4]) == ([False], [False])
    assert bytes(decoder.readable()) == PACKETS[:4].tobytes()[7:]


def test_a_stale_combination_cannot_use_a_row_that_was_reused():
    decoder = Decoder(4, 8)
    absorb(decoder, [0], [1])
    decoder.consume(16)
    absorb(decoder, [4])
    assert absorb(decoder, [0, 2], [0]) == ([False, False], [False, False])
    assert not decoder.readable()


def test_kept_xors_are_heard_but_give_nothing_until_a_later_packet_opens_them():
    decoder = Decoder(8, 8)
    assert absorb(decoder, [0, 1], [1, 2, 3], [2, 3]) == ([True] * 3, [False] * 3)
    assert absorb(decoder, [3]) == ([True], [True])
    assert bytes(decoder.readable()) == PACKETS[:4].tobytes()
    assert (decoder.waiting_bytes, len(decoder.kept), decoder.kept.by_packet) == (32, 0, {})


def test_the_order_within_a_batch_decides_which_row_was_of_use_at_once():
    assert absorb(Decoder(4, 8), [0, 1], [0]) == ([True, True], [False, True])
    assert absorb(Decoder(4, 8), [0], [0, 1]) == ([True, True], [True, True])


def test_a_full_store_refuses_and_keeps_what_it_has():
    decoder = Decoder(8, 8, max_kept_xors=1)
    assert absorb(decoder, [0, 1], [2, 3])[0] == [True, False]
    absorb(decoder, [1], [2])
    assert bytes(decoder.readable()) == PACKETS[:3].tobytes()


def test_a_kept_xor_outlives_the_row_of_a_packet_in_it():
    decoder = Decoder(4, 8)
    absorb(decoder, [0], [0, 1, 2])
    decoder.consume(len(decoder.readable()))
    absorb(decoder, [4], [2])
    assert bytes(decoder.readable()) == PACKETS[1:3].tobytes()


def test_an_xor_that_reaches_past_the_window_is_not_kept():
    assert absorb(Decoder(4, 8), [1, 4]) == ([False], [False])
