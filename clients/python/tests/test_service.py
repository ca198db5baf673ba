"""Both clients against real replicas and gateways."""

import asyncio
import json
import pickle
import ssl
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import trustme

import iaccf
from harness import LONG, Service, assert_reports, cli, only_once, put


def test_a_call_gives_a_receipt_and_a_query_sees_it(service: Service, kind: type) -> None:
    key, value = uuid.uuid4().hex, 'gr\u00fcn \U0001f7e2 "\\\n\x00'
    with service.client(kind=kind) as client:
        written = client.call(*put(key, value))
        read = client.call("kv.get", f'{{ "key" : "{key}" }}')
        answer = client.query("kv.get", {"key": key})
        assert client.receipt(written.index) == written
        assert client.next_index() == read.index + 1
    assert (written.result, written.client, written.arguments["value"]) == ({}, service.key.public_key, value)
    assert (read.index, read.result) == (written.index + 1, {"value": value})
    assert read.arguments_text == f'{{ "key" : "{key}" }}'
    assert (type(answer), answer.index, answer.result) == (iaccf.UnverifiedAnswer, read.index, {"value": value})


def test_a_failed_procedure_has_a_receipt_and_no_result(service: Service, kind: type) -> None:
    with service.client(kind=kind) as client:
        answers = client.call("kv.no/such?thing"), client.query("kv.no/such?thing")
    assert answers[0].error == answers[1].error
    for answer in answers:
        assert answer.error
        with pytest.raises(iaccf.ProcedureError):
            _ = answer.result


def test_a_query_runs_as_the_caller_that_it_names(service: Service) -> None:
    member = iaccf.Key.load(service.folder / "member-0.key").public_key
    with service.client() as client:
        configuration = json.loads(client.receipt(1).to_json())["header"]["configuration"]
        proposal = {"configuration": configuration, "actions": [{"set_open": {"open": False}}]}
        assert client.query("gov.propose", proposal).error
        assert client.query("gov.propose", proposal, caller=member).result["state"] == "open"


def test_a_saved_request_runs_once_through_any_gateway(service: Service, kind: type, tmp_path: Path) -> None:
    with service.client(kind=kind) as client:
        client.sign(*only_once(uuid.uuid4())).save(tmp_path / "request.json")
    request, receipts = iaccf.SignedRequest.load(tmp_path / "request.json"), []
    for gateway in service.gateways:
        with kind(gateway, service.trust(), timeout=LONG) as keyless:
            receipts.append(keyless.submit(request))
    assert receipts[0] == receipts[1]
    assert (receipts[0].result, receipts[0].request_id) == ({}, request.id)
    assert json.loads(service.cli("submit", tmp_path / "request.json"))["index"] == receipts[0].index


def test_the_command_lines_request_and_receipt_are_understood(service: Service, tmp_path: Path) -> None:
    service.cli("call", "kv.get", '{"key": "first"}', "--sign-only", tmp_path / "request.json")
    request = iaccf.SignedRequest.load(tmp_path / "request.json")
    with service.client() as client:
        mine = client.submit(request)
        other = client.sign("kv.get", {"key": "first"})
        # This waits until the replicas themselves know of the commit.
        client.query("kv.get", {"key": "first"})
    report = json.loads(service.cli("receipt", "fetch", mine.index, "--out", tmp_path / "receipt.json"))
    theirs = (tmp_path / "receipt.json").read_bytes()
    assert_reports(mine, report)
    assert service.trust().verify(theirs, request) == mine
    with pytest.raises(iaccf.VerificationError, match="own-request"):
        service.trust().verify(theirs, other)


def test_the_command_line_verifies_each_receipt_of_a_bundle(service: Service, kind: type, tmp_path: Path) -> None:
    key = uuid.uuid4().hex
    with service.client(kind=kind) as client:
        request = client.sign_many([only_once(key), only_once(key), ("kv.get", {"key": key}), put(key), put(key)])
        receipts, remaining = client.submit_many(request)
        single = client.call(*put(key))
        with pytest.raises(iaccf.InputError, match="submit_many"):
            client.submit(request)
    assert [receipt.error is None for receipt in receipts] == [True, False, True, True, True]
    assert remaining == []
    for receipt in [*receipts, single]:
        service.verify_with_cli(pickle.loads(pickle.dumps(receipt)), tmp_path)
    request.save(tmp_path / "bundle.json")
    lines = service.cli("submit", tmp_path / "bundle.json", expect=4).splitlines()
    assert [json.loads(line)["index"] for line in lines] == [receipt.index for receipt in receipts]


def test_calls_past_a_bundles_limit_are_handed_back(service: Service) -> None:
    with service.client() as client:
        receipts, remaining = client.call_many(put(number) for number in range(1026))
        assert (len(receipts), [json.loads(call.arguments)["key"] for call in remaining]) == (1024, ["1024", "1025"])
        assert client.receipt(receipts[777].index) == service.trust().verify(receipts[777].to_json())
        receipts, remaining = client.call_many([put("large", "x" * 60_000)] * 5)
        assert (len(receipts), len(remaining)) == (4, 1)
        assert client.call_many([]) == ([], [])


def test_tasks_share_a_client(service: Service) -> None:
    async def main() -> list[iaccf.Receipt]:
        async with service.client(kind=iaccf.AsyncClient) as client:
            return await asyncio.gather(*(client.call(*put(number)) for number in range(150)))

    receipts = asyncio.run(main())
    assert [receipt.arguments["key"] for receipt in receipts] == [str(number) for number in range(150)]
    assert len({receipt.index for receipt in receipts}) == 150


def test_threads_share_a_client(service: Service) -> None:
    with service.client() as client, ThreadPoolExecutor(8) as pool:
        receipts = list(pool.map(lambda number: client.call(*put(number)), range(24)))
    assert [receipt.arguments["key"] for receipt in receipts] == [str(number) for number in range(24)]


def test_closing_a_client_ends_other_threads_waits(service: Service) -> None:
    with ThreadPoolExecutor(1) as pool, service.client() as client:
        feed = client.watch(client.call(*put("last")).index)
        next(feed)
        waiting = pool.submit(next, feed)
    with pytest.raises(iaccf.InputError, match="closed"):
        waiting.result()


def test_a_program_that_forks_and_never_closes_ends_quietly(service: Service) -> None:
    script = """if True:
        import os, sys, iaccf
        used, unused = (iaccf.Client(sys.argv[1], iaccf.Trust.load(sys.argv[2]), timeout=240) for _ in range(2))
        feed = used.watch(1)
        next(feed)
        if os.fork() == 0:
            print(unused.receipt(1).index)
            try:
                used.receipt(1)
            except iaccf.InputError as error:
                print(error, flush=True)
            os._exit(0)
        os.wait()
        print(used.receipt(2).index)
    """
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", script, service.gateways[0], service.genesis]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=LONG)
    assert (done.stdout, done.stderr) == (
        "1\nthis client was in use before the process forked; make a new one\n2\n",
        "",
    )


def test_a_refusal_names_its_code(service: Service, kind: type) -> None:
    with service.client(kind=kind) as client:
        document = json.loads(client.sign(*put("spoilt")).to_json())
        document["request"]["body"]["salt"] = "00" * 16
        spoilt = iaccf.SignedRequest.from_json(json.dumps(document))
        with pytest.raises(iaccf.RefusedError) as refused:
            client.submit(spoilt)
        copy = pickle.loads(pickle.dumps(refused.value))
        assert (copy.code, copy.request, str(copy)) == ("bad_signature", spoilt, str(refused.value))
        with pytest.raises(iaccf.RefusedError) as refused:
            client.receipt(2**63)
        assert refused.value.code == "not_found"


def test_a_gateway_with_a_token_and_a_private_authority(service: Service, kind: type, tmp_path: Path) -> None:
    authority, token = trustme.CA(), uuid.uuid4().hex
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "certificate.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "key.pem")
    (ca := tmp_path / "ca.pem").write_text(authority.cert_pem.bytes().decode(), encoding="utf-16", newline="\r\n")
    (tmp_path / "token").write_text(token)
    files = {"--token": "token", "--tls-certificate": "certificate.pem", "--tls-key": "key.pem"}
    options = [part for option, name in files.items() for part in (option, str(tmp_path / name))]
    url = f"https://127.0.0.1:{service.do('start_gateway', number=2, options=options)['port']}/"

    for trusted in ca, ssl.create_default_context(cadata=authority.cert_pem.bytes().decode()):
        with service.client(iaccf.Gateway(url, token=f"{token}\r\n", ca=trusted), kind) as client:
            receipt = client.call(*put("secured"))
            assert next(client.watch(receipt.index)) == receipt
    with (
        service.client(iaccf.Gateway(url, token="wrong-token", ca=ca), kind) as client,
        pytest.raises(iaccf.RefusedError) as refused,
    ):
        client.call(*put("secured"))
    assert (refused.value.code, refused.value.request) == ("unauthorized", None)
    with (
        service.client(gateway := iaccf.Gateway(url, token=token), kind) as client,
        pytest.raises(iaccf.UnavailableError, match="private authority") as unavailable,
    ):
        client.call(*put("secured"))
    assert token not in f"{gateway!r}{unavailable.value!r}"
    service.do("kill_gateway", number=2)


def test_a_key_made_here_works_on_the_command_line(service: Service, tmp_path: Path) -> None:
    (key := iaccf.Key.generate()).save(tmp_path / "mine.key")
    index = json.loads(service.cli("call", "kv.scan", '{"limit": 1}', "--key", tmp_path / "mine.key"))["index"]
    with service.client() as client:
        assert next(client.watch(index)).client == key.public_key
    made = json.loads(cli("key", "new", tmp_path / "theirs.key", "--json"))["public_key"]
    assert iaccf.Key.load(tmp_path / "theirs.key").public_key == made


def test_no_callers_arguments_can_stop_a_watch(service: Service) -> None:
    texts = [
        '{"key": "a", "key": "b"}',
        '{\r\n"key":\n\n"\u2028\x85"}',
        '{"key": "\\ud800"}',
        f'{{"key": [-0, 1e999, 0.{"3" * 5000}, {"9" * 5000}]}}',
        "[" * 300 + "]" * 300,
    ]
    with service.client() as client:
        receipts, _ = client.call_many([("kv.get", text) for text in texts])
        watched = list(client.watch(receipts[0].index, receipts[-1].index + 1))
    assert [receipt.arguments_text for receipt in watched] == texts
    assert all(receipt.arguments for receipt in watched)
