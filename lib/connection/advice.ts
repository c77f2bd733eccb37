import type { LibvirtError } from '../errors.js';
import { redact } from '../native/failure.js';
import { parseUri } from './route.js';

const BY_TRANSPORT: Record<string, string> = {
  unix: 'that libvirtd (or virtqemud) is running, and that this user may use its socket',
  tcp: 'the host and port (16509 by default), and that the daemon listens for TCP',
  tls: "the host and port (16514 by default), and the certificates: cacert.pem, clientcert.pem and clientkey.pem in pkipath, and that the server's names this host",
  ssh: 'that ssh logs in to the host without a prompt, that its key is known, and that libvirtd and nc or virt-ssh-helper are there',
};

function whatToCheck(error: LibvirtError, uri: string | undefined, hasAuth: boolean): string {
  const { transport } = parseUri(uri ?? '');
  if (error.code.startsWith('VIR_ERR_AUTH_') && transport !== 'tls') {
    return hasAuth
      ? 'the user name and password that "auth" gives'
      : 'that this user is allowed, or pass an "auth" callback if the daemon uses SASL';
  }
  const misspelt =
    ['VIR_ERR_NO_CONNECT', 'VIR_ERR_INVALID_ARG'].includes(error.code) || error.domain === 'VIR_FROM_URI';
  if (misspelt) return 'the URI, which looks like qemu:///system or qemu+ssh://user@host/system';
  return BY_TRANSPORT[transport.replace(/^libssh2?$/, 'ssh')] ?? 'the URI, and that the daemon is running';
}

/** Makes the error of a failed `connect()` say where it tried, and what to check. */
export function addAdvice(error: LibvirtError, given: string | undefined, hasAuth: boolean): void {
  const uri = given ?? process.env.LIBVIRT_DEFAULT_URI;
  const cause = error.message.trim().replace(/\.$/, '');
  error.message = `cannot connect to ${redact(uri ?? 'the default URI')}: ${cause}. Check ${whatToCheck(error, uri, hasAuth)}.`;
}
