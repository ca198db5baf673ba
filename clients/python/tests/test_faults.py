"""Services of their own, which are broken and changed under a running client."""

import json
from pathlib import Path

import pytest

import iaccf
from harness import cli, only_once, program, put, running_service


def test_calls_and_a_watch_go_on_through_every_change(kind: type, tmp_path: Path) -> None:
    with running_service() as service, service.client(kind=kind, trust=(trust := service.trust())) as client:
        feed, calls, watched = client.watch(1), [], []

        def call_and_watch() -> None:
            calls.append(client.call(*only_once(len(calls))))
            while not watched or watched[-1].index < calls[-1].index:
                watched.append(next(feed))

        call_and_watch()
        for number in 0, 1:
            service.do("kill_gateway", number=number)
            call_and_watch()
            service.do("start_gateway", number=number)
        service.do("kill_primary")
        call_and_watch()
        service.do("start_replicas")
        service.do("replace_replica")
        call_and_watch()

        assert [receipt.result for receipt in calls] == [{}] * 5
        assert [receipt.index for receipt in watched] == list(range(1, calls[-1].index + 1))
        assert [receipt for receipt in watched if receipt.procedure == "kv.cas"] == calls
        assert list(client.watch(2, 4)) == watched[1:3]
        assert trust.known_handovers == 1
        for receipt in calls[0], calls[-1], client.receipt(2):
            service.verify_with_cli(receipt, tmp_path)

        trust.save_handovers(cache := tmp_path / "handovers.json")
        report = cli("receipt", "verify", tmp_path / "1.json", "--genesis", service.genesis, "--cache", cache, "--json")
        assert json.loads(report)["known_handovers"] == 1
        service.cli("gov", "history")
        theirs = service.folder / "client.cache.json"
        before = json.loads(theirs.read_text())
        (later := service.trust()).load_handovers(theirs)
        assert later.known_handovers == 1
        service.trust().save_handovers(theirs)
        assert json.loads(theirs.read_text()) == before
        assert before["governance"]


def test_a_cut_bundle_hands_back_the_calls_that_never_run(kind: type, tmp_path: Path) -> None:
    with running_service() as service, service.client(kind=kind) as client:
        service.do("vote", actions=[{"set_batch_limits": {"max_batch_transactions": 4}}])
        request = client.sign_many([only_once(number) for number in range(10)])
        receipts, remaining = results = client.submit_many(request)
        assert (len(receipts), remaining) == (4, list(request.calls[4:]))
        assert client.submit_many(request) == results
        assert client.query("kv.get", {"key": "4"}).result == {"value": None}
        service.verify_with_cli(receipts[-1], tmp_path)
        while remaining:
            more, remaining = client.call_many(remaining)
            receipts = receipts + more
        assert [(receipt.arguments["key"], receipt.result) for receipt in receipts] == [(str(n), {}) for n in range(10)]


def test_an_unknown_outcome_carries_the_request(kind: type) -> None:
    with running_service() as service, service.client(kind=kind) as client:
        request = client.sign(*only_once("key"))
        service.do("kill_primary")
        service.do("kill_gateway", number=0)
        service.do("kill_gateway", number=1)
        with service.client(kind=kind, timeout=0.3) as hasty:
            with pytest.raises(iaccf.OutcomeUnknownError) as unknown:
                hasty.submit(request)
            with pytest.raises(iaccf.UnavailableError):
                hasty.call(*only_once("key"))
            with pytest.raises(iaccf.UnavailableError):
                next(hasty.watch(1))
        assert unknown.value.request == request
        service.do("start_gateway", number=1)
        receipt = client.submit(unknown.value.request)
        assert (receipt.index, receipt.result) == (1, {})


def test_a_stale_min_index_does_not_make_a_call_expire() -> None:
    with (
        running_service("--request-window", "4") as service,
        service.client(service.gateways[0]) as client,
        program("liar.py", service.gateways[1]) as process,
    ):
        stale = json.loads(process.stdout.readline())["url"] + "/min-index-stale"
        client.call_many([put(number) for number in range(8)])
        assert client.call(*put("fresh")).index == 9
        with service.client([stale, service.gateways[0]], patience=60) as both:
            assert both.call(*put("both")).index == 10
        with service.client(stale) as misled, pytest.raises(iaccf.RefusedError) as refused:
            misled.call(*put("misled"))
        assert (refused.value.code, refused.value.request.min_index) == ("expired", 1)


def test_a_request_is_signed_for_after_the_last_known_handover() -> None:
    with running_service() as service, program("liar.py", service.gateways[1]) as process:
        stale = json.loads(process.stdout.readline())["url"] + "/min-index-stale"
        service.do("vote", actions=[{"set_timeouts": {"view_timeout_ms": 1500}}])
        with service.client(trust=(trust := service.trust())) as client:
            first_after = client.call(*put("after")).index
        with service.client(stale, trust=trust) as misled:
            assert misled.sign(*put("later")).min_index == first_after
