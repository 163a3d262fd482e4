"""Lists of hosts are read as they were meant, or refused with their line."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from udpnc import NetworkOptions, SendOptions, UsageError
from udpnc.text.hosts import Host, called_hosts, expected_names, read_hosts

CLEAN = "# room 4\nlab-1\nlab-2  # by the window\n\nLAB-1\nsalle-é\n"
ETC_HOSTS = """\
127.0.0.1 localhost
127.0.1.1\tdesk
::1     localhost ip6-localhost ip6-loopback
ff02::1 ip6-allnodes
10.0.0.1 node01.lab.example node01 n1  # rack 1
10.0.0.2\tnode02
fd00::2 node02
"""
INVENTORY = """\
; the lab
gate.example.org:2222
localhost ansible_connection=local

[web]
web[01:02] ansible_user=www
alias ansible_host=10.0.0.9 ansible_port=22 note="two words"  # moved

[db]
db-[a:b]
web01

[lab:children]
web
db

[db:vars]
ansible_user = 'postgres'
ntp_server=ntp.example.org

[lab:vars]
ansible_user=admin
Ansible_Port=2200

[all:vars]
ansible_user=root
"""


@pytest.fixture
def file(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "list").write_bytes(text.encode(encoding))
        return f"@{tmp_path}/list"

    return save


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_list_reads_the_same_however_it_was_saved(file, encoding, newline):
    saved = file(CLEAN.replace("\n", newline), encoding)
    assert expected_names(saved) == ["lab-1", "lab-2", "salle-é"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ('a, "b";c\td', "a b c d"),
        ("a b  c", "a b c"),
        ("root@node01,node02", "node01 node02"),
        ("node[01-03,7]", "node01 node02 node03 node7"),
        ("n[9-10],m[099-100]", "n9 n10 m099 m100"),
        ("r[1-2]n[1,3].lab", "r1n1.lab r1n3.lab r2n1.lab r2n3.lab"),
        ("n[0-4/2] m[1:5:4]", "n0 n2 n4 m1 m5"),
        ("n[01:02]:22 db-[a:c]", "n01 n02 db-a db-b db-c"),
        ("n{08..10} {web,db}1 m{1..5..4}", "n08 n09 n10 web1 db1 m1 m5"),
        ('"n[1-2,5]"', "n1 n2 n5"),
        ("10.0.0.[9-10]", "10.0.0.9 10.0.0.10"),
        ("FD00:0::1, [fd00::2]:22, fe80::1%eth0", "fd00::1 fd00::2 fe80::1%eth0"),
        ("server,client1", "server client1"),
        ("1pc 3com.example", "1pc 3com.example"),
    ],
)
def test_words_read_the_same_typed_and_saved(file, text, names):
    for argument in (text, file(text)):
        assert expected_names(argument) == names.split()
        assert [host.name for host in read_hosts(argument)] == names.split()


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\npc1;pc2\n",
        "pc1 slots=4\npc2 slots=4 max-slots=8\n",
        "pc1,\npc2,\n",
        "Hostname\npc1\npc2\n",
        "hosts:\npc1\npc2\n",
        "Room,Host name,Seats\nA12,pc1,12\nA12,pc2,3\n",
        "sep=;\nNr;Rechner;Benutzer\n1;pc1;Anna Müller\n;;\n2;pc2;\n",
        'Inventory of 2026,,\n\n#,Name,HOST\n1,"Smith, J.",pc1\n2,"two\nlines #2", pc2 \n',
        "Computer\tOwner\npc1\tJo Li\n# pc9\tgone\npc2\tslots=4\n",
        "| node | rack |\n|---|---|\n| pc1 | 1 |\n| pc2 | 1 |\n",
        "NAME   STATUS   AGE\npc1    Ready    4d\npc2    Not Ready 4d\n",
        "host,notes\npc[1-2],all of them\nhost,notes\n",
        "IP address;MAC;hostname\n10.0.0.1;aa:bb:cc:dd:ee:01;pc1\nDHCP;aa:bb:cc:dd:ee:02;pc2\n",
        "pc1,10.0.0.1\npc2,10.0.0.2\n",
    ],
)
def test_files_of_two_hosts(file, text):
    assert expected_names(file(text)) == ["pc1", "pc2"]


@pytest.mark.parametrize(
    "text", ["server\nclient\n", "web1 db1\nweb2 db2\n", "n1 n2\nn3 head\n", "a,b\nc,d\n"]
)
def test_names_that_only_resemble_a_table(file, text):
    assert expected_names(file(text)) == text.replace(",", " ").split()


def test_the_address_is_called_where_there_is_one(file):
    saved = file("Name,IP\npc1,10.0.0.1\npc2,\nBy the door,10.0.0.3\n")
    assert called_hosts(saved) == ["10.0.0.1", "pc2", "10.0.0.3"]
    assert expected_names(saved) == ["pc1", "pc2", "10.0.0.3"]


def test_etc_hosts(file):
    assert read_hosts(file(ETC_HOSTS)) == [
        Host("node01.lab.example", address="10.0.0.1", aliases=("node01", "n1")),
        Host("node02", address="10.0.0.2", aliases=("fd00::2",)),
    ]
    assert expected_names(file(ETC_HOSTS))[0].aliases == ("10.0.0.1", "n1", "node01")


def test_an_alias_of_several_hosts_stands_for_none(file):
    names = expected_names(file("10.0.0.1 a www\n10.0.0.2 b www\n"))
    assert [name.aliases for name in names] == [("10.0.0.1",), ("10.0.0.2",)]


def test_an_inventory(file):
    assert read_hosts(file(INVENTORY)) == [
        Host("gate.example.org", "root", None, 2222),
        Host("web01", "www", None, 2200),
        Host("web02", "www", None, 2200),
        Host("alias", "admin", "10.0.0.9", 22),
        Host("db-a", "postgres", None, 2200),
        Host("db-b", "postgres", None, 2200),
    ]


def test_a_receiver_may_have_a_name_that_no_host_has():
    assert expected_names('1,2,"Lab PC"') == ["1", "2", "Lab PC"]


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("a\n10.77.0.010\n", 2, "leading zero"),
        ("10.77.0.010 pc1\n", 1, "leading zero"),
        ("a\nb[1-99999999999]\n", 2, "the limit is 4096"),
        ("a[1-999]b[1-999]c[1-999]\n", 1, "the limit is 4096"),
        ("a[1-4000]\nb[1-4000]\n", 2, "over 4096 hosts"),
        ("a[1-4000]\n" * 1000, 33, "name each once"),
        ("server ansible_user=root\nclient ansible_port=0\n", 2, "from 1 to 65535"),
        ("a[3-1]\n", 1, "counts down"),
        ("a[1-03]\n", 1, "same number of digits"),
        ("a[1-3\n", 1, "not closed"),
        ("a[1-x]\n", 1, "not a range"),
        ("10.0.0.0/24\n", 1, "not one host"),
        ("10.0.0.1-5\n", 1, "not one host"),
        ("node*\n", 1, "not a name"),
        ("-oProxyCommand\n", 1, "not a name"),
        ("-l@pc1\n", 1, "not a user's name"),
        ("@compute\n", 1, "names a group"),
        ("lab-1\nlab\0-2\n\n\n", 2, r"'lab\x00-2' is not a name"),
        ("pc1,12\npc2,13\n", 1, "'12' is"),
        ("pc1,alice\npc2,bob\n", 1, "row of a table"),
        ("pc1;A12\npc2;A12\n", 1, "row of a table"),
        ("Poste;Salle\npc1;A1\npc2;A2\n", 1, "row of a table"),
        ("pc1,10.0.0.1,aa:bb:cc:dd:ee:01\n", 1, "not a name"),
        ("Computer\npc1\n", 1, "a heading or a host"),
        ("server,client\npc1,pc2\n", 1, "can each be the hosts"),
        ("pc1\nhost\npc2\n", 2, "'pc1' comes before"),
        ("room,host\nA,pc1\nB,\n", 3, "no host"),
        ("room,host\nA,12\n", 2, "'12' is not a host"),
        ("room,host\nA, east,pc1\n", 2, "3 cells under 2"),
        ('host,note\npc1,"open\npc2,x\n', 2, "not closed"),
        ("host,ip\npc1,10.1\n", 2, "not an address"),
        ("[web]\npc1 pc2\n", 2, "one host a line"),
        ("[web]\npc1 ansible_host=0x7f.1\n", 2, "not an address"),
        ("[web]\npc1 ansible_host='{{ ip }}'\n", 2, "template"),
        ("all:\n  hosts:\n    pc1:\n", 1, "YAML"),
        ('["pc1", "pc2"]\n', 1, "JSON"),
        ("Host web\n  User root\n", 2, "ssh configuration"),
    ],
    ids=lambda value: str(value)[:30],
)
@pytest.mark.parametrize("read", [expected_names, read_hosts])
def test_refusals_name_the_line(file, read, text, line, words):
    with pytest.raises(UsageError, match=rf"^line {line} of .*/list: ") as caught:
        read(file(text))
    assert words in str(caught.value)


def test_a_legacy_code_page_is_refused_with_its_line(file):
    with pytest.raises(UsageError, match=r"line 6 of .* is not UTF-8"):
        read_hosts(file(CLEAN, "cp1252"))


def test_a_file_without_its_at_sign_is_not_a_host(tmp_path):
    (tmp_path / "room.txt").write_text("pc1\n")
    assert expected_names("@room.txt", tmp_path) == ["pc1"]
    with pytest.raises(UsageError, match=r"write @room\.txt"):
        expected_names("room.txt", tmp_path)


def test_a_typed_port_is_not_dropped():
    with pytest.raises(UsageError, match="has a port"):
        called_hosts("10.0.0.1:9000")


@pytest.mark.parametrize(
    "host",
    [
        *("10.77.0.010", "12", "0x7f.1", "10.1", "0x7f000001", "1.2.3.256", "10.0.0.1 x"),
        *("\uff11\uff12", "10\u30021", "1\xad2"),
    ],
)
def test_no_address_is_guessed(host):
    for refuse in (
        lambda: NetworkOptions(hosts=[host]),
        lambda: NetworkOptions(group=host),
        lambda: called_hosts(f'"{host}"'),
    ):
        with pytest.raises(UsageError):
            refuse()


def test_nor_is_one_waited_for():
    with pytest.raises(UsageError, match="leading zero"):
        SendOptions(expected_names=["10.77.0.010"])


PIECES = [
    *"[]{},;:=@#-.\"' \t\n|a10",
    "host",
    "ip",
    "10.0.0.1",
    "[g]\n",
    "[g:vars]\n",
    "sep=",
    "..",
]


@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_anything_is_read_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any-list"
    path.write_text(text)
    try:
        hosts = read_hosts(f"@{path}")
    except UsageError:
        return
    NetworkOptions(hosts=[host.address or host.name for host in hosts])
