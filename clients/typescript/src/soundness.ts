// The rules for a genesis and a configuration (docs/wire.md, "The genesis" and "A sound configuration").

import { utf8Length } from './codec.js';
import { insist } from './errors.js';
import { isUsableKey, signatureHolds } from './signature.js';
import { endorsementMessage } from './wire.js';
import type { Configuration, Genesis } from './wire.js';

// eslint-disable-next-line no-control-regex -- these are what a name must not have
const BAD_IN_NAME = /^ | $|[\u0000-\u001f\u007f-\u009f\u2028-\u202e\u2066-\u2069]/;
const ADDRESS = /^(?:[\w.-]{1,253}|\[(?<ipv6>[0-9A-Fa-f:.]{2,45})\]):(?<port>\+\d{1,4}|\d{1,5})$/;
const IPV4_ENDING = /(?<=:)(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)\.){3}(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)$/;

function insistWithin(rule: string, what: string, value: number | bigint, least: number | bigint, most: number): void {
  insist(least <= value && value <= most, rule, `${what} is ${value}, and must be ${least} to ${most}`);
}

function areDistinct(items: readonly string[]): boolean {
  return new Set(items).size === items.length;
}

function isIpv6(text: string): boolean {
  const halves = text.replace(IPV4_ENDING, '0:0').split('::');
  const groups = halves.flatMap((half) => (half === '' ? [] : half.split(':')));
  const fits = halves.length === 1 ? groups.length === 8 : halves.length === 2 && groups.length < 8;
  return fits && groups.every((group) => /^[0-9a-f]{1,4}$/i.test(group));
}

function isAddress(text: string): boolean {
  const { ipv6, port } = ADDRESS.exec(text)?.groups ?? {};
  return Number(port) >= 1 && Number(port) <= 65_535 && (ipv6 === undefined || isIpv6(ipv6));
}

function isName(text: string): boolean {
  return text !== '' && utf8Length(text) <= 128 && !BAD_IN_NAME.test(text);
}

export function checkConfiguration({ members, replicas, settings }: Configuration): void {
  insistWithin('replica-count', 'the number of replicas', replicas.length, 1, 64);
  insistWithin('member-count', 'the number of members', members.length, 1, 256);
  insistWithin('threshold', 'threshold', settings.threshold ?? 1, 1, members.length);
  insistWithin('settings', 'view_timeout_ms', settings.view_timeout_ms, 100, 600_000);
  insistWithin('settings', 'clock_tolerance_ms', settings.clock_tolerance_ms, 100, 86_400_000);
  insistWithin('settings', 'max_batch_transactions', settings.max_batch_transactions, 1, 8192);
  insistWithin('settings', 'max_batch_bytes', settings.max_batch_bytes, 1024, 2 ** 21);

  for (const group of [members, replicas]) {
    const names = group.map(({ name }) => name);
    insist(names.every(isName), 'name', 'a name is empty or too long, or has a control character or a space at its end');
    insist(areDistinct(names), 'distinct-names', 'two members or two replicas have the same name');
  }
  const keys = [...members, ...replicas].map(({ key }) => key);
  insist(keys.every(isUsableKey), 'usable-keys', "a member's or replica's key is no point of the curve, or is of small order");
  insist(areDistinct(keys), 'distinct-keys', 'a key occurs twice among the members and replicas');
  const addresses = replicas.flatMap((replica) => [replica.peer_address, replica.client_address]);
  insist(addresses.every(isAddress), 'address', "a replica's address is not a host and a port");
  insist(areDistinct(addresses), 'distinct-addresses', 'an address occurs twice');

  for (const { name, key, endorsement } of replicas) {
    insist(members.some((member) => member.key === endorsement.member), 'endorser', `no member has endorsed ${name}`);
    const message = endorsementMessage([endorsement.member, name, key]);
    insist(signatureHolds(endorsement.member, message, endorsement.signature), 'endorsement', `the endorsement of ${name} is forged`);
  }
}

export function checkGenesis({ parameters, access, configuration }: Genesis): void {
  insistWithin('parameters', 'pipeline_depth', parameters.pipeline_depth, 1, 16);
  insistWithin('parameters', 'checkpoint_interval', parameters.checkpoint_interval, parameters.pipeline_depth + 1n, 2 ** 32);
  insistWithin('parameters', 'request_window', parameters.request_window, 1, 2 ** 26);
  insistWithin('parameters', 'checkpoint_chunk_bytes', parameters.checkpoint_chunk_bytes, 64, 2 ** 21);
  insistWithin('access-keys', 'the number of admitted keys', access.keys.length, 0, 100_000);
  insist(access.keys.every(isUsableKey), 'access-keys', 'an admitted key is no point of the curve, or is of small order');
  checkConfiguration(configuration);
}
