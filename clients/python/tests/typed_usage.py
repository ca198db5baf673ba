"""For mypy, against the installed wheel. It fails if a type is lost, since an `ignore` would then be unused."""

import iaccf


def blocking(client: iaccf.Client) -> list[iaccf.Receipt]:
    client.call(1)  # type: ignore[arg-type]
    client.query("kv.get", {"key": "a"}).save("answer.json")  # type: ignore[attr-defined]
    receipts, remaining = client.call_many([("kv.get", {"key": "a"}), ("kv.scan", None)])
    return [*receipts, *client.call_many(remaining).receipts, *client.watch(1), client.submit(client.sign("kv.scan"))]


async def awaited(client: iaccf.AsyncClient) -> list[iaccf.Receipt]:
    await client.receipt("1")  # type: ignore[arg-type]
    return [await client.call("kv.scan")] + [receipt async for receipt in client.watch(1, 2)]
