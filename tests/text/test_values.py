import pytest

from udpnc import UsageError
from udpnc.coding.erasure import parse_erasure
from udpnc.text import values

seconds = values.seconds(0.1)


@pytest.mark.parametrize(
    ("parse", "texts", "value"),
    [
        (values.rate, "12MB/s 12MBps 12Mbyte/s 12MBytes/sec 96M 96mb/s 96Mb", 96e6),
        (values.rate, "100MBit/s 100MBIT 100Mbits/s 100mbps 100Mbps 0.1G 100000kbit/sec", 1e8),
        (values.rate, "1MiB/s 1MiB 8Mibit/s 1024KiB/s", 8 << 20),
        (seconds, "90 90s 90sec 90Seconds 1m30s 1min30sec 1.5m 0:01:30 90000ms", 90),
        (seconds, "1h30m 1.5hours 1hr30mins 1:30:00", 5400),
        (lambda spec: parse_erasure(spec).loss, "bernoulli:5% Bernoulli:0.05", 0.05),
        (lambda spec: parse_erasure(spec).loss, "gilbert-elliott:1%,19%", 0.05),
    ],
)
def test_spellings(parse, texts, value):
    for text in texts.split():
        assert parse(text) == pytest.approx(value), text


def test_spaces():
    assert (values.rate(" 12 MB/s "), seconds("1 min 30 s")) == (96e6, 90)


@pytest.mark.parametrize(
    ("parse", "text", "why"),
    [
        (values.rate, "100MB", "for bits and for bytes"),
        (values.rate, "100MBPS", "for bits and for bytes"),
        (values.rate, "1,5G", "decimals or thousands"),
        (values.rate, "5000", "a bare number is bits per second"),
        (seconds, "1:30", "write 1m30s or 1h30m"),
        (seconds, "1h30", "its last number has no unit"),
        (seconds, "1,5", "decimals or thousands"),
        (seconds, "30s1m", "such as 30, 1m30s"),
        (seconds, "2months", "such as 30, 1m30s"),
        (seconds, "", "such as 30, 1m30s"),
        (values.share, "0,5", "decimals or thousands"),
        (parse_erasure, "bernoulli:0,05", "a comma separates two numbers"),
        (parse_erasure, "bernoulli:5%%", "not an erasure model"),
    ],
)
def test_what_is_ambiguous_says_why(parse, text, why):
    with pytest.raises(UsageError, match=why):
        parse(text)
