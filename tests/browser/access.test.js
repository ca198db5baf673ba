// Who may reach the admin server, and what Prometheus gets from it. One replica runs alone.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { after, before, describe, it } from 'node:test';
import { Dashboard, launchBrowser } from './support/browser.js';
import { Cluster } from './support/cluster.js';
import { freeBase, launch, PATIENCE_MS, until } from './support/processes.js';

const TOKEN = 'a-token-for-this-test-only';
const BEARER = { authorization: `Bearer ${TOKEN}` };
const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

describe('the admin server', () => {
  let cluster, certificate, key, token;

  /** Unlike `fetch`, this can set the Host header and trust one certificate. */
  function get(path, headers = {}, client = https) {
    const options = { host: '127.0.0.1', port: cluster.port(0), path, headers, agent: false, servername: 'localhost', ca: readFileSync(certificate) };
    return new Promise((resolve, reject) => {
      client.get(options, async (response) => resolve({ status: response.statusCode, headers: response.headers, body: await text(response) })).on('error', reject);
    });
  }
  const statusOf = async (...request) => (await get(...request)).status;

  before(async () => {
    cluster = await Cluster.create();
    [certificate, key, token] = [cluster.path('admin.crt'), cluster.path('admin.key'), cluster.write('token', `${TOKEN}\n`)];
    const made = await launch('openssl', [
      'req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-days', '1', '-subj', '/CN=localhost',
      '-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1', '-keyout', key, '-out', certificate,
    ]).ended;
    assert.equal(made.code, 0, made.stderr);
    cluster.launch(0, {
      IACCF_REPLICA_ADMIN_TOKEN: token,
      IACCF_REPLICA_ADMIN_TLS_CERTIFICATE: certificate,
      IACCF_REPLICA_ADMIN_TLS_KEY: key,
      IACCF_REPLICA_ADMIN_HOSTS: 'ledger.test',
    });
    await until('the replica answers', () => get('/healthz'));
  });
  after(() => cluster?.remove());

  it('has every documented metric, and every one that an alert uses, before anything commits', async () => {
    const { body } = await get('/metrics', BEARER);
    const names = (source) => [...new Set(source.match(/\biaccf_[a-z_]+/g).map((name) => name.replace(/_(total|bucket|sum|count)$/, '')))].sort();
    const sampled = names(body.replace(/^#.*/gm, ''));
    assert.ok(sampled.length >= 15);
    assert.deepEqual(sampled, names(read('docs/dashboard.md')));
    for (const name of read('deploy/alerts.yml').match(/\biaccf_[a-z_]+/g)) assert.match(body, new RegExp(`^${name}[ {]`, 'm'));
  });

  it('is alive but not ready, and says so without a token', async () => {
    assert.deepEqual([await statusOf('/healthz'), await statusOf('/readyz')], [200, 503]);
  });

  it('asks for the token everywhere else', async () => {
    const basic = (password) => ({ authorization: `Basic ${btoa(`anyone:${password}`)}` });
    for (const path of ['/', '/api/status', '/metrics']) {
      const offers = [{}, { authorization: 'Bearer wrong' }, basic('wrong'), BEARER, basic(TOKEN)];
      assert.deepEqual(await Promise.all(offers.map((headers) => statusOf(path, headers))), [401, 401, 401, 200, 200], path);
    }
  });

  it('refuses unknown host names and other sites', async () => {
    const offers = [{ host: 'localhost' }, { host: 'ledger.test:443' }, { host: 'other.test' }, { origin: 'https://other.test' }];
    assert.deepEqual(await Promise.all(offers.map((headers) => statusOf('/api/status', { ...BEARER, ...headers }))), [200, 200, 403, 403]);
  });

  it('speaks only TLS, under a strict content policy', async () => {
    await assert.rejects(get('/healthz', {}, http));
    const policy = (await get('/', BEARER)).headers['content-security-policy'];
    assert.match(policy, /default-src 'none'.*require-trusted-types-for 'script'/);
    assert.doesNotMatch(policy, /unsafe|\*/);
  });

  it('will not start with unsafe settings', { timeout: PATIENCE_MS }, async () => {
    const refusals = [
      [{ IACCF_REPLICA_ADMIN_LISTEN: `0.0.0.0:${cluster.port(1)}` }, /`admin_token` must name a file/],
      [{ IACCF_REPLICA_ADMIN_TOKEN: cluster.write('short', 'secret') }, /16 characters or more/],
      [{ IACCF_REPLICA_ADMIN_TLS_KEY: key }, /set both/],
    ];
    for (const [settings, message] of refusals) {
      const { code, stderr } = await cluster.launch(1, settings).ended;
      assert.equal(code, 1);
      assert.match(stderr, message);
    }
  });

  it('serves the live dashboard to a browser that has the token', async (test) => {
    const browser = await launchBrowser();
    test.after(() => browser.close());
    const options = { ignoreHTTPSErrors: true, httpCredentials: { username: 'anyone', password: TOKEN } };
    const dashboard = await Dashboard.open(browser, `https://127.0.0.1:${cluster.port(0)}`, options);
    await dashboard.sees('No quorum: replica-1, replica-2 and replica-3');
    dashboard.assertQuiet();
  });

  it('is scraped by Prometheus', async (test) => {
    const job = {
      job_name: 'iaccf', scheme: 'https', scrape_interval: '1s', tls_config: { ca_file: certificate },
      authorization: { credentials_file: token }, static_configs: [{ targets: [`127.0.0.1:${cluster.port(0)}`] }],
    };
    const address = `127.0.0.1:${await freeBase([5]) + 5}`;
    const prometheus = launch('prometheus', [
      `--config.file=${cluster.write('prometheus.yml', JSON.stringify({ scrape_configs: [job] }))}`,
      `--storage.tsdb.path=${cluster.path('tsdb')}`, `--web.listen-address=${address}`,
    ]);
    test.after(() => prometheus.stop());
    const query = async (expression) => (await (await fetch(`http://${address}/api/v1/query?query=${expression}`)).json()).data.result[0]?.value[1];
    assert.equal(await until('Prometheus has scraped', () => query('up')), '1');
    assert.equal(await query('iaccf_fault_margin'), '-2');
    assert.equal(await query('count(iaccf_mailbox_depth)'), '7');
  });
});
