"""A client before and after a real succession, and after a second one."""

from pathlib import Path

import pytest

import iaccf
from harness import put, running_service


def test_a_client_follows_a_successor_only_when_told(tmp_path: Path) -> None:
    with running_service("--view-timeout-ms", "20000") as service:
        founding = trust = service.trust()
        service.do("vote", actions=[{"set_batch_limits": {"max_batch_transactions": 100}}])
        with service.client(trust=founding) as client:
            kept = [client.call(*put("kept", "old"))]
            unsent = client.sign(*put("unsent"))
        founding.save_handovers(saved := tmp_path / "handovers.json")
        assert founding.known_handovers == 1

        for _ in range(2):
            service.do("back_up")
            with service.client(trust=trust) as client:
                lost = client.call(*put("kept", "lost"))
            succession = service.do("succeed")

            with service.client(trust=trust) as client:
                for attempt in (
                    lambda: client.call(*put("never")),
                    lambda: client.query("kv.get", {"key": "kept"}),
                    lambda: client.receipt(100),
                    lambda: next(client.watch(1)),
                ):
                    with pytest.raises(iaccf.RefusedError, match=r"a successor to your service.*Trust\.adopt") as error:
                        attempt()
                    assert error.value.code == "succeeded"

            trust = trust.adopt(service.genesis.read_bytes())
            trust.load_handovers(saved)
            trust.add_history(Path(succession["history"]).read_bytes())
            first = trust.first_index
            assert (trust.service, first) == (succession["service"], lost.index)
            assert founding.adopt(service.genesis.read_text()).service == service.trust().service == trust.service
            assert [trust.verify(receipt.to_json()) for receipt in kept] == kept
            with pytest.raises(iaccf.LostReceiptError) as loss:
                trust.verify(lost.to_json())
            assert (loss.value.successor, list(loss.value.signers)) == (trust.service, succession["signers"])

            with service.client(trust=trust) as client:
                assert client.next_index() == first
                assert client.query("kv.get", {"key": "kept"}).result == {"value": "old"}
                made = [client.call(*put("new")), *client.call_many([put("a"), put("b")]).receipts]
                assert [(it.index, it.service) for it in made] == [(first + at, trust.service) for at in range(3)]
                assert list(client.watch(1, first + 3)) == made
                assert client.receipt(first) == made[0]
                for attempt in (
                    lambda: client.receipt(1),
                    lambda: next(client.watch(2)),
                    lambda: next(client.watch(1, 2)),
                    lambda: client.submit(unsent),
                ):
                    with pytest.raises(iaccf.InputError, match="--past"):
                        attempt()
            service.verify_with_cli(made[0], tmp_path)
            kept += made
