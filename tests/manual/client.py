"""Usage: client.py GENESIS KEY PROCEDURE JSON

A client that follows docs/wire.md, and prints the verified receipt of one call. It is a check of that
page: it needs every replica of the genesis up, retries only "busy", leaves out the soundness rules
for configurations, and verifies signatures by OpenSSL's stricter rule.
"""

import json
import os
import socket
import ssl
import sys
import tempfile
import time
from datetime import datetime
from io import BytesIO
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_pem_private_key
from encoding import decode, digest, encode, merkle_root, sha256, tagged

Json = dict[str, Any]

ASK_STATUS, SUBMIT, FETCH_HANDOVERS = b"\0", b"\1", b"\2"
WANT_RESULT = b"\1"
STATUS, OPENED, RESULTS, REFUSED, HANDOVERS = range(5)
SERVER_MESSAGES = [
    ["Status"],
    ["BatchRef", "Opening"],
    ["Header", "[ResultEntry]", "CommitProof?"],
    ["u8", "[Digest]"],
    ["[Handover]"],
]
BUSY = 0
PATIENCE_SECONDS = 20


def require(rule: bool, otherwise: str) -> None:
    if not rule:
        raise ValueError(otherwise)


def raw(key: Any) -> str:
    return key.public_bytes(Encoding.Raw, PublicFormat.Raw).hex()


def reference(header: Json) -> Json:
    place = {name: header[name] for name in ("configuration", "view", "seq")}
    return place | {"id": digest("header", ("Header", header))}


def leaf(transaction: Json, index: int) -> str:
    request = transaction["request"]
    request_id = digest("request", ("RequestBody", request["body"]))
    signed = digest("signed", ("Digest", request_id), ("Authenticator", request["authenticator"]))
    data = tagged("transaction", ("Digest", signed), ("u64", index), ("Outcome", transaction["outcome"]))
    return sha256(b"\0" + data)


class Service:
    """The genesis, and the newest configuration that verified handovers lead to."""

    def __init__(self, genesis: Json) -> None:
        genesis["access"]["keys"].sort()
        self.name = digest("genesis", ("Genesis", genesis))
        self.handovers: list[Json] = []
        header = dict.fromkeys(["view", "seq", "first_index", "time", "last_governance"], 0) | {
            "configuration": "00" * 32,
            "first": False,
            "count": 1,
            "parent": self.name,
            "history_root": sha256(b""),
            "transactions_root": sha256(b""),
            "evidence_hash": digest("evidence", ("u8", 0)),
            "checkpoint": genesis["state_digest"],
            "new_checkpoint": None,
            "next_configuration": digest("configuration", ("Configuration", genesis["configuration"])),
        }
        self.enter(header, genesis["configuration"])

    def enter(self, header: Json, configuration: Json) -> None:
        named = digest("configuration", ("Configuration", configuration))
        require(header["next_configuration"] == named, "the header names another configuration")
        self.id = reference(header)["id"]
        self.replicas: list[Json] = configuration["replicas"]
        self.faults = (len(self.replicas) - 1) // 3
        self.quorum = len(self.replicas) - self.faults

    def follow(self, handover: Json) -> None:
        self.check_commit(handover["header"], handover["commit"])
        self.enter(handover["header"], handover["configuration"])
        self.handovers.append(handover)

    def check_commit(self, header: Json, proof: Json) -> None:
        batch = reference(header)
        require(batch["configuration"] == self.id, "the batch is of another configuration")
        if proof["descendant"]:
            later, path = proof["descendant"]["header"], proof["descendant"]["path"]
            root = merkle_root(sha256(b"\0" + bytes.fromhex(batch["id"])), batch["seq"], later["seq"], path)
            require((later["configuration"], later["history_root"]) == (self.id, root), "it is no descendant")
            batch = reference(later)
        signers = [opening["replica"] for opening in proof["openings"]]
        require(len(signers) == self.quorum and signers == sorted(set(signers)), "the signers are no quorum")
        for opening in proof["openings"]:
            vote = digest("vote", ("BatchRef", batch), ("Digest", digest("commitment", ("Nonce", opening["nonce"]))))
            key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(self.replicas[opening["replica"]]["key"]))
            key.verify(bytes.fromhex(opening["signature"]), bytes.fromhex(vote))

    def receipt(self, body: Json, header: Json, entry: Json, proof: Json) -> Json:
        """The receipt of our own request, if it verifies."""
        index, path = entry["index"], entry["path"]
        transaction = {"request": {"body": body, "authenticator": entry["authenticator"]}, "outcome": entry["outcome"]}
        root = merkle_root(leaf(transaction, index), index - header["first_index"], header["count"], path)
        require(root == header["transactions_root"], "the transaction is not in the batch")
        self.check_commit(header, proof)
        return {
            "version": 1,
            "index": index,
            "transaction": transaction,
            "path": path,
            "header": header,
            "commit": proof,
            "handovers": self.handovers,
        }


class Link:
    """A pinned connection to one replica."""

    def __init__(self, tls: ssl.SSLContext, service: str, replica: Json) -> None:
        host, port = replica["client_address"].rsplit(":", 1)
        self.socket = tls.wrap_socket(socket.create_connection((host.strip("[]"), int(port)), PATIENCE_SECONDS))
        self.reader = self.socket.makefile("rb")
        self.deadline = time.monotonic() + PATIENCE_SECONDS
        certificate = x509.load_der_x509_certificate(self.socket.getpeercert(binary_form=True))
        require(raw(certificate.public_key()) == replica["key"], f"{replica['name']} holds another key")
        greeting = b"iaccf" + encode("u32", 1) + encode("Digest", service)
        self.send(greeting)
        require(self.frame().startswith(greeting), f"{replica['name']} has another version or service")

    def send(self, message: bytes) -> None:
        self.socket.sendall(encode("u32", len(message)) + message)

    def frame(self) -> bytes:
        require(time.monotonic() < self.deadline, "no answer in time")
        length = self.reader.read(4)
        require(len(length) == 4, "the replica closed the connection")
        return self.reader.read(int.from_bytes(length, "little"))

    def receive(self, *wanted: int) -> tuple[int, list[Any]]:
        while True:
            frame = self.frame()
            if frame and frame[0] in wanted:
                source = BytesIO(frame[1:])
                values = [decode(kind, source) for kind in SERVER_MESSAGES[frame[0]]]
                require(not source.read(), "a message has bytes left over")
                return frame[0], values

    def ask(self, question: bytes, answer: int) -> Any:
        self.send(question)
        return self.receive(answer)[1][0]


def identity(key: Any, key_path: str) -> ssl.SSLContext:
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "client")])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, datetime(2000, 1, 1), datetime(2040, 1, 1))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.minimum_version = ssl.TLSVersion.TLSv1_3
    # Link pins the key in place of these checks.
    tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    with tempfile.NamedTemporaryFile(buffering=0) as certificate:
        certificate.write(builder.sign(key, None).public_bytes(Encoding.PEM))
        tls.load_cert_chain(certificate.name, key_path)
    return tls


def await_proof(link: Link, submit: bytes) -> tuple[Json, Json, Json]:
    """The header, the result and the commit proof of the one request in `submit`."""
    entries: dict[str, Json] = {}
    while True:
        number, values = link.receive(RESULTS, REFUSED)
        if number == REFUSED:
            require(values[0] == BUSY, f"refusal {values[0]}")
            time.sleep(0.3)
            link.send(submit)
            continue
        header, results, proof = values
        batch = reference(header)["id"]
        entries.update((batch, entry) for entry in results)
        if proof:
            return header, entries[batch], proof


def main() -> None:
    genesis_path, key_path, procedure, arguments = sys.argv[1:]
    service = Service(json.loads(Path(genesis_path).read_text(encoding="utf-8")))
    key = load_pem_private_key(Path(key_path).read_bytes(), None)
    tls = identity(key, key_path)

    guide = Link(tls, service.name, service.replicas[0])
    while handovers := guide.ask(FETCH_HANDOVERS + encode("u64", len(service.handovers)), HANDOVERS):
        for handover in handovers:
            service.follow(handover)
    links = [Link(tls, service.name, replica) for replica in service.replicas]
    committed = sorted((link.ask(ASK_STATUS, STATUS)["committed_index"] for link in links), reverse=True)

    body = {
        "service": service.name,
        "client": raw(key.public_key()),
        "procedure": procedure,
        "arguments": arguments,
        "min_index": committed[service.faults] + 1,
        "salt": os.urandom(16).hex(),
    }
    signature = key.sign(bytes.fromhex(digest("request", ("RequestBody", body))))
    request = {"body": body, "authenticator": {"ed25519": signature.hex()}}
    submit = SUBMIT + WANT_RESULT + encode("[Request]", [request])
    for link in links:
        link.send(submit)
    print(json.dumps(service.receipt(body, *await_proof(links[0], submit)), indent=2))


if __name__ == "__main__":
    main()
