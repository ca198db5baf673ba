"""What makes a genesis and a configuration sound."""

import ipaddress
import re
from collections.abc import Sequence

from . import _hashes, _signatures, _wire
from ._errors import require

_NOT_IN_NAMES = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_ADDRESS = re.compile(r"(?:[A-Za-z0-9._-]{1,253}|\[(?P<ipv6>[0-9A-Fa-f:.]+)\]):(?P<port>[0-9]{1,5}|\+[0-9]{1,4})")


def _is_name(name: str) -> bool:
    return 1 <= len(name.encode()) <= 128 and name == name.strip(" ") and not _NOT_IN_NAMES.search(name)


def _is_address(address: str) -> bool:
    if not (match := _ADDRESS.fullmatch(address)):
        return False
    try:
        ipaddress.IPv6Address(match["ipv6"] or "::")
    except ValueError:
        return False
    return 1 <= int(match["port"]) <= 65535


def _distinct(items: Sequence[object]) -> bool:
    return len(set(items)) == len(items)


def check_configuration(configuration: _wire.Configuration) -> None:
    members, replicas, settings = configuration.members, configuration.replicas, configuration.settings
    require(1 <= len(replicas) <= 64, "replica-count", "a configuration must have 1 to 64 replicas")
    require(1 <= len(members) <= 256, "member-count", "a configuration must have 1 to 256 members")
    require(
        settings.threshold is None or 1 <= settings.threshold <= len(members),
        "threshold",
        "the threshold must be from 1 to the number of members",
    )
    require(
        100 <= settings.view_timeout_ms <= 600_000
        and 100 <= settings.clock_tolerance_ms <= 86_400_000
        and 1 <= settings.max_batch_transactions <= 8192
        and 1024 <= settings.max_batch_bytes <= 2**21,
        "settings",
        "a setting of the configuration is out of range",
    )
    for names in [member.name for member in members], [replica.name for replica in replicas]:
        require(all(map(_is_name, names)), "name", "a name is empty, too long or has a forbidden character")
        require(_distinct(names), "distinct-names", "a name is repeated")
    member_keys = [member.key for member in members]
    keys = member_keys + [replica.key for replica in replicas]
    require(all(map(_signatures.is_usable, keys)), "usable-keys", "a key is no point, or one of small order")
    require(_distinct(keys), "distinct-keys", "a key is repeated")
    addresses = [address for replica in replicas for address in (replica.peer_address, replica.client_address)]
    require(all(map(_is_address, addresses)), "address", "an address is not a host and a port")
    require(_distinct(addresses), "distinct-addresses", "an address is repeated")
    for replica in replicas:
        member, signature = replica.endorsement.member, replica.endorsement.signature
        require(member in member_keys, "endorser", f"no member has endorsed {replica.name}")
        require(
            _signatures.holds(member, _hashes.endorsement(replica), signature),
            "endorsement",
            f"the endorsement of {replica.name} has a wrong signature",
        )


def check_genesis(genesis: _wire.Genesis) -> None:
    parameters, keys = genesis.parameters, genesis.access.keys
    require(
        1 <= parameters.pipeline_depth <= 16
        and parameters.pipeline_depth < parameters.checkpoint_interval <= 2**32
        and 1 <= parameters.request_window <= 2**26
        and 64 <= parameters.checkpoint_chunk_bytes <= 2**21,
        "parameters",
        "a parameter of the genesis is out of range",
    )
    require(len(keys) <= 100_000, "access-keys", "the genesis admits more than 100,000 keys")
    require(all(map(_signatures.is_usable, keys)), "access-keys", "an admitted key is no point, or one of small order")
    check_configuration(genesis.configuration)
