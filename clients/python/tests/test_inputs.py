"""Keys, files and arguments, as people really give them."""

import json
import os
import stat
import subprocess
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

import iaccf
from test_conformance import GENESES, load, trust_of

RECEIPTS = load("receipts")
GOOD = next(case for case in RECEIPTS.values() if "report" in case and case["report"]["epoch"] and not case["known"])
GENESIS = GENESES[GOOD["genesis"]]
SIGNING = next(iter(load("signing").values()))
# Nothing here is sent.
UNUSED = "http://127.0.0.1:1"

SAVED_AS: dict[str, Callable[[str], bytes]] = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "indented, with blank lines": lambda text: f"\n\n{textwrap.indent(text, '    ')}\n\n".encode(),
    "one line": lambda text: text.replace("\n", " ").strip().encode(),
    **{
        f"{encoding}{' with a mark' * len(mark)}": lambda text, mark=mark, to=encoding: (mark + text).encode(to)
        for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
        for mark in ("", "\ufeff")
    },
}


def pem(key: Any, form: Any = serialization.PrivateFormat.PKCS8, password: bytes = b"") -> bytes:
    encryption = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    return key.private_bytes(serialization.Encoding.PEM, form, encryption)


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS.keys())
def test_files_are_read_however_they_were_saved(save: Callable[[str], bytes], tmp_path: Path) -> None:
    for name, text in {
        "key": SIGNING["private_pem"],
        "request": SIGNING["file"],
        "genesis": GENESIS["genesis"],
    }.items():
        (tmp_path / name).write_bytes(save(text))
    assert iaccf.Key.load(tmp_path / "key").public_key == SIGNING["client"]
    assert iaccf.SignedRequest.load(tmp_path / "request").id == SIGNING["id"]
    assert iaccf.Trust.load(tmp_path / "genesis").verify(save(GOOD["receipt"])).request_id == GOOD["report"]["request"]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"", "BEGIN PRIVATE KEY"),
        (b"\x30\x2e\x02\x01\xff", "not UTF-8"),
        (SIGNING["public_pem"].encode(), "public key"),
        (SIGNING["private_pem"].encode() * 2, "2 private keys"),
        (SIGNING["private_pem"].replace("MC4", "M\u00e94").encode(), "damaged"),
        (pem(ec.generate_private_key(ec.SECP256R1())), "Ed25519"),
        (pem(ed25519.Ed25519PrivateKey.generate(), serialization.PrivateFormat.OpenSSH), "OpenSSH"),
        (pem(ed25519.Ed25519PrivateKey.generate(), password=b"secret"), "give a password"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_key_file_is_named_with_the_cause(content: bytes, complaint: str, tmp_path: Path) -> None:
    (tmp_path / "wrong.key").write_bytes(content)
    with pytest.raises(iaccf.InputError, match=f"wrong.key .*{complaint}"):
        iaccf.Key.load(tmp_path / "wrong.key")


def test_an_encrypted_key_needs_its_password() -> None:
    text = pem(private := ed25519.Ed25519PrivateKey.generate(), password=b"secret")
    assert iaccf.Key.from_pem(text, b"secret").public_key == iaccf.Key(private).public_key
    with pytest.raises(iaccf.InputError, match="password is wrong"):
        iaccf.Key.from_pem(text, b"guess")


def test_a_key_that_the_command_line_encrypted_opens(tmp_path: Path) -> None:
    made = subprocess.run(
        [os.environ["IACCF_BINARY"], "key", "new", tmp_path / "a.key", "--passphrase-file", "-"],
        input="gr\u00fcn\n".encode(),
        capture_output=True,
        check=True,
    )
    assert iaccf.Key.load(tmp_path / "a.key", "gr\u00fcn".encode()).public_key == made.stdout.decode().strip()


def test_a_saved_key_is_private_and_as_the_command_line_writes_it(tmp_path: Path) -> None:
    umask = os.umask(0)
    try:
        iaccf.Key.from_pem(SIGNING["private_pem"]).save(tmp_path / "key")
    finally:
        os.umask(umask)
    assert stat.S_IMODE((tmp_path / "key").stat().st_mode) == 0o600
    assert (tmp_path / "key").read_text() == SIGNING["private_pem"]


def test_saving_destroys_nothing(tmp_path: Path) -> None:
    (precious := tmp_path / "precious").write_text(GENESIS["genesis"])
    (link := tmp_path / "link").symlink_to(precious)
    trust = trust_of(GOOD)
    for path in precious, link:
        for thing in (
            iaccf.Key.generate(),
            iaccf.SignedRequest.from_json(SIGNING["file"]),
            trust.verify(GOOD["receipt"]),
        ):
            with pytest.raises(FileExistsError):
                thing.save(path)
        with pytest.raises(iaccf.VerificationError, match="is not a list of this service's handovers"):
            trust.save_handovers(path)
    assert precious.read_text() == GENESIS["genesis"]


def test_saved_handovers_keep_retired_keys_out(tmp_path: Path) -> None:
    case = next(case for case in RECEIPTS.values() if case.get("breaks") == "superseded" and "also" not in case)
    trust_of(case).save_handovers(path := tmp_path / "handovers.json")
    fresh = case | {"known": []}
    trust_of(fresh).verify(case["receipt"])
    # One that knows less takes nothing away.
    trust_of(fresh).save_handovers(path)
    (trust := trust_of(fresh)).load_handovers(path)
    with pytest.raises(iaccf.VerificationError, match="superseded"):
        trust.verify(case["receipt"])
    assert list(tmp_path.iterdir()) == [path]

    document = json.loads(path.read_text())
    document["handovers"][0]["commit"]["openings"] = []
    path.write_text(json.dumps(document))
    with pytest.raises(iaccf.VerificationError, match="quorum"):
        trust_of(fresh).load_handovers(path)
    with pytest.raises(FileNotFoundError):
        trust.load_handovers(tmp_path / "absent")
    trust.load_handovers(tmp_path / "absent", missing_ok=True)


def test_arguments_keep_all_their_bits(kind: type) -> None:
    with kind(UNUSED, trust_of(GOOD), iaccf.Key.generate()) as client:
        request = client.sign("p", {"n": 2**64 - 1, "\u00e9": [None]}, min_index=2**64 - 1)
        assert client.sign("p", min_index=1).id != client.sign("p", min_index=1).id
    assert request.calls == (("p", '{"n":18446744073709551615,"\u00e9":[null]}'),)
    assert iaccf.SignedRequest.from_json(request.to_json()).min_index == 2**64 - 1


MISTAKES: dict[str, Callable[[Any], object]] = {
    "are not JSON: Expecting": lambda client: client.call("p", "{'a': 1}"),
    "NaN is no JSON": lambda client: client.call("p", '{"a": NaN}'),
    "Out of range float": lambda client: client.call("p", {"a": float("inf")}),
    "bytes is not JSON": lambda client: client.call("p", {"a": b""}),
    "not a list": lambda client: client.query("p", [1]),
    "surrogates": lambda client: client.call("p", {"a": "\ud800"}),
    "128 KiB": lambda client: client.call("p", {"a": "x" * 2**17}),
    "must be a string": lambda client: client.call(None),
    r"calls\[0\]: give a pair": lambda client: client.call_many(("kv.get", {})),
    r"calls\[1\]: gov.vote": lambda client: client.call_many([("p", {}), ("gov.vote", {})]),
    "1024 of these fit": lambda client: client.sign_many([("p", {})] * 1025),
    "0 of these fit": lambda client: client.sign_many([]),
    "min_index must be": lambda client: client.sign("p", min_index=2**64),
    "index must be": lambda client: client.receipt("1"),
    "start must be": lambda client: next(client.watch(0)),
    "64 hex digits": lambda client: client.query("p", caller="me"),
    "give a SignedRequest": lambda client: client.submit("request.json"),
    "another service": lambda client: client.submit(
        iaccf.SignedRequest.from_json(SIGNING["file"].replace(SIGNING["service"], "00" * 32))
    ),
    "is closed": lambda client: (client.close(), client.receipt(1)),
}


@pytest.mark.parametrize("complaint", MISTAKES)
def test_a_mistake_is_named_before_anything_is_sent(complaint: str, kind: type) -> None:
    with kind(UNUSED, trust_of(GOOD), iaccf.Key.generate()) as client, pytest.raises(iaccf.InputError, match=complaint):
        MISTAKES[complaint](client)


@pytest.mark.parametrize(
    ("gateways", "complaint"),
    [
        ([], "at least one"),
        ("127.0.0.1:1", "URL is like"),
        ("http://", "URL is like"),
        ("http://127.0.0.1:99999", "URL is like"),
        ("http://user:secret@127.0.0.1:1", "URL is like"),
        (iaccf.Gateway(UNUSED, token="secret\nHost: other"), "one line"),
        (iaccf.Gateway(UNUSED, ca=__file__), "must start with https"),
        (iaccf.Gateway("https://127.0.0.1:1", ca=__file__), "no certificate"),
        (iaccf.Gateway("https://127.0.0.1:1", ca=os.devnull), "no certificate"),
        (iaccf.Gateway("https://127.0.0.1:1", ca=False), "ca must be"),
    ],
)
def test_a_wrong_gateway_is_refused_without_showing_secrets(gateways: Any, complaint: str) -> None:
    with pytest.raises(iaccf.InputError, match=complaint) as error:
        iaccf.Client(gateways, trust_of(GOOD))
    assert "secret" not in str(error.value)
