// The dashboard behind a real nginx, with the usual settings and with the manual's.

import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { after, before, describe, it } from 'node:test';
import { Dashboard, launchBrowser } from './support/browser.js';
import { Cluster } from './support/cluster.js';
import { freeBase, launch, until } from './support/processes.js';

const NGINX = existsSync('/usr/sbin/nginx') ? '/usr/sbin/nginx' : 'nginx';
const MANUAL = /```nginx\n([^`]*)```/.exec(readFileSync(new URL('../../docs/dashboard.md', import.meta.url), 'utf8'))[1];

describe('behind nginx', () => {
  let cluster, browser, nginx, port;

  before(async () => {
    cluster = await Cluster.create('--replicas', 1);
    cluster.launch(0, { IACCF_REPLICA_ADMIN_HOSTS: 'forwarded.test' });
    await cluster.call('kv.put', { key: 'a', value: 'b' }, '--receipt', cluster.path('receipt.json'));
    port = await freeBase([6]) + 6;
    const [listen, replica] = [`listen 127.0.0.1:${port}`, cluster.url(0)];
    const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${cluster.path(kind)};`);
    const settings = `daemon off; master_process off; pid ${cluster.path('nginx.pid')}; events {}
      http {
        access_log off; ${temporary.join(' ')}
        server { ${listen}; server_name plain.test localhost; location / { proxy_pass ${replica}; } }
        server { ${listen}; server_name forwarded.test; location / { proxy_pass ${replica}; proxy_set_header Host $host; } }
        server { ${listen}; server_name prefixed.test; location /iaccf/ { proxy_pass ${replica}/; } }
        server { ${listen}; server_name other.test; location / { default_type text/html; return 200 'Another site'; } }
        ${MANUAL.replaceAll('listen 8080', listen).replace('http://127.0.0.1:7402', replica).replace('ledger.example.org', 'manual.test')}
      }`;
    nginx = launch(NGINX, ['-e', 'stderr', '-c', cluster.write('nginx.conf', settings)]);
    await until('nginx answers', async () => (await fetch(`http://localhost:${port}/healthz`)).ok);
    browser = await launchBrowser('--host-resolver-rules=MAP *.test 127.0.0.1', '--no-proxy-server');
  });
  after(async () => {
    await browser?.close();
    await nginx?.stop();
    await cluster?.remove();
  });

  for (const [host, prefix] of [['plain.test', ''], ['localhost', ''], ['forwarded.test', ''], ['prefixed.test', '/iaccf'], ['manual.test', '']]) {
    it(`is live and checks a receipt at ${host}${prefix}`, async (test) => {
      const dashboard = await Dashboard.open(browser, `http://${host}:${port}${prefix}`);
      test.after(() => dashboard.page.context().close());
      await dashboard.sees('Healthy');
      await dashboard.visit('ledger/verify');
      await dashboard.page.locator('input[type=file]').setInputFiles(cluster.path('receipt.json'));
      await dashboard.sees('The receipt is valid');
      dashboard.assertQuiet();
    });
  }

  it('tells nginx not to buffer events', async () => {
    const response = await fetch(`${cluster.url(0)}/api/stream`);
    await response.body.cancel();
    assert.equal(response.headers.get('x-accel-buffering'), 'no');
  });

  it('stays closed to the pages of another site', async () => {
    const page = await browser.newPage();
    await page.goto(`http://other.test:${port}/`);
    const url = `http://plain.test:${port}/api/receipts/verify`;
    const attempt = (options) => page.evaluate(([url, options]) => fetch(url, options).then(() => 'sent', () => 'blocked'), [url, options]);
    const answer = page.waitForResponse(url);
    await attempt({ method: 'POST', body: '{}', mode: 'no-cors' });
    assert.equal((await answer).status(), 403);
    assert.equal(await attempt({ method: 'POST', body: '{}', headers: { 'x-iaccf-dashboard': '1' } }), 'blocked');
    await assert.rejects(page.goto(`http://unlisted.test:${port}/api/status`), /ERR_EMPTY_RESPONSE/);
  });
});
