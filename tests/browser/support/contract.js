// Asks a replica, and checks each answer against the OpenAPI description.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import Ajv from 'ajv/dist/2020.js';
import { FROM_DISK, UI } from './browser.js';

export class Contract {
  #ajv = new Ajv({ strictSchema: false, allowUnionTypes: true });
  #origin;
  #description;
  /** The routes that have not yet answered with 200. */
  untried;

  static async of(origin) {
    const text = FROM_DISK ? readFileSync(join(UI, 'openapi.json')) : await (await fetch(`${origin}/api/openapi.json`)).text();
    return new Contract(origin, JSON.parse(text));
  }

  constructor(origin, description) {
    this.#origin = origin;
    this.#description = description;
    this.#ajv.addSchema(description, 'api');
    // Reading the description was the test of its own route.
    this.untried = new Set(Object.keys(description.paths).filter((route) => route !== '/api/openapi.json'));
  }

  assertMatches(reference, value) {
    assert.ok(this.#ajv.validate(`api${reference}`, value), `${reference}: ${JSON.stringify(this.#ajv.errors)}`);
  }

  /** Gives the answer's JSON, its text, or a stream's first event. A body makes it a POST. */
  async ask(path, { status = 200, body } = {}) {
    const method = body === undefined ? 'get' : 'post';
    const { paths, components } = this.#description;
    const route = Object.keys(paths).find((one) => paths[one][method] && new RegExp(`^${one.replace(/\{\w+\}/, '[^/]+')}$`).test(path.split('?')[0]));
    assert.ok(route, `${method} ${path} is not described`);
    const response = await fetch(this.#origin + path, { method, body });
    assert.equal(response.status, status, path);
    if (status === 200) this.untried.delete(route);

    const listed = paths[route][method].responses[status];
    assert.ok(listed, `${route} does not list status ${status}`);
    const type = response.headers.get('content-type')?.split(';')[0] ?? 'text/plain';
    const content = (listed.$ref ? components.responses[listed.$ref.split('/').pop()] : listed).content[type];
    assert.ok(content, `${route} does not list ${type}`);
    if (type === 'text/event-stream') return firstEvent(response);
    if (type !== 'application/json') return response.text();
    const value = await response.json();
    if (content.schema.$ref) this.assertMatches(content.schema.$ref, value);
    return value;
  }
}

async function firstEvent(response) {
  let text = '';
  for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
    text += chunk;
    if (text.includes('\n\n')) break;
  }
  return JSON.parse(/^data: (.*)$/m.exec(text)[1]);
}
