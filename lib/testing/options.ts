import type { Plan } from './protocol.js';

/** Options of `startSandbox()`. */
export interface SandboxOptions {
  /** Settings for libvirtd.conf, such as `{ max_clients: 4 }`. They override the sandbox's own. */
  config?: Readonly<Record<string, string | number | boolean | readonly string[]>>;
  /** Also listen on a loopback port, at `tcpUri`. Unless `config` sets `auth_tcp`, any local user can connect. */
  tcp?: boolean;
  /** Variables for the daemon, which inherits only PATH. HOME and the XDG folders are always the sandbox's. */
  env?: Readonly<Record<string, string>>;
  /** Cancels the start. It has no effect on a sandbox that has started. */
  signal?: AbortSignal;
}

function expectType(valid: boolean, name: string, expected: string): void {
  if (!valid)
    throw Object.assign(new TypeError(`${name} must be ${expected}`), { code: 'ERR_INVALID_ARG_TYPE' });
}

const isRecord = (value: unknown) => typeof value === 'object' && value !== null && !Array.isArray(value);
const isString = (value: unknown) => typeof value === 'string';
const isSetting = (value: unknown) =>
  Array.isArray(value)
    ? value.every(isString)
    : isString(value) || typeof value === 'boolean' || Number.isSafeInteger(value);

/** @internal Checks the options and fills in the defaults. */
export function toPlan(options: SandboxOptions): Plan {
  expectType(isRecord(options), 'options', 'an object');
  const { config = {}, env = {}, tcp = false, signal } = options;
  expectType(typeof tcp === 'boolean', 'options.tcp', 'a boolean');
  expectType(signal === undefined || signal instanceof AbortSignal, 'options.signal', 'an AbortSignal');
  expectType(isRecord(env) && Object.values(env).every(isString), 'options.env', 'an object of strings');
  expectType(isRecord(config), 'options.config', 'an object');
  for (const [name, value] of Object.entries(config)) {
    expectType(
      isSetting(value),
      `options.config.${name}`,
      'a string, an integer, a boolean or an array of strings',
    );
  }
  return { config, env, tcp };
}
