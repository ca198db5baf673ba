import json
from collections.abc import Iterator

import pytest

import iaccf
from harness import Awaited, Service, program, put, running_service


@pytest.fixture(scope="session")
def service() -> Iterator[Service]:
    """Shared, so tests leave it as it is but for their own keys."""
    # On a busy machine, a debug build can take longer over a full bundle than the usual timeout.
    with running_service("--view-timeout-ms", "20000") as service:
        with service.client() as client:
            client.call(*put("first"))
            client.call_many([put("second"), put("third"), put("fourth")])
        yield service


@pytest.fixture(scope="session")
def liar(service: Service) -> Iterator[str]:
    with program("liar.py", service.gateways[1]) as process:
        yield json.loads(process.stdout.readline())["url"]


@pytest.fixture(params=[iaccf.Client, Awaited], ids=["blocking", "asyncio"])
def kind(request: pytest.FixtureRequest) -> type:
    return request.param
