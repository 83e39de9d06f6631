import { X509Certificate, createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';

import { LOOPBACK, freePort, isListening } from './net.js';
import { issueCertificate } from './private-ca.js';
import { startProcess, tempDir } from './process.js';

/**
 * Debian's pebble, an ACME authority. It finds every host at the loopback address, checks challenges
 * on `tlsPort`, and issues certificates that last `seconds`.
 */
export async function startPebble(t, { tlsPort, seconds }) {
  const dir = tempDir();
  const { ca, cert, key } = await issueCertificate(dir);
  const [port, management, dns, dnsManagement, httpPort] = await Promise.all(
    Array.from({ length: 5 }, freePort),
  );
  const at = (port) => `${LOOPBACK}:${port}`;
  const pebble = {
    listenAddress: at(port),
    managementListenAddress: at(management),
    certificate: cert,
    privateKey: key,
    httpPort,
    tlsPort,
    certificateValidityPeriod: seconds,
  };
  writeFileSync(join(dir, 'pebble.json'), JSON.stringify({ pebble }));
  const dnsOnly = ['http01', 'https01', 'tlsalpn01', 'defaultIPv6'].flatMap((name) => [`-${name}`, '']);
  await startProcess(
    t,
    'pebble-challtestsrv',
    ['-dns01', at(dns), '-management', at(dnsManagement), ...dnsOnly],
    { ready: () => isListening(dnsManagement) },
  );
  const start = () =>
    startProcess(t, 'pebble', ['-config', join(dir, 'pebble.json'), '-dnsserver', at(dns)], {
      // By default it waits up to 15 seconds before each check.
      env: { PATH: process.env.PATH, PEBBLE_VA_NOSLEEP: '1' },
      ready: async () => (await isListening(port)) && isListening(management),
    });
  let program = await start();
  const download = (path) =>
    new Promise((resolve, reject) => {
      const url = `https://${at(management)}${path}`;
      https.get(url, { ca: readFileSync(ca) }, (answer) => resolve(text(answer))).on('error', reject);
    });

  return {
    /** The settings for `tls.acme`. */
    acme: { directory: `https://${at(port)}/dir`, ca },
    log: () => program.stdout,
    stop: () => program.stop(),
    /** It comes back with a new root, and has forgotten all accounts. */
    start: async () => (program = await start()),
    root: () => download('/roots/0'),
    /** Makes Chromium accept the certificates of this authority, and of no other unknown one. */
    async chromiumFlag() {
      const { publicKey } = new X509Certificate(await download('/intermediates/0'));
      const hash = createHash('sha256').update(publicKey.export({ type: 'spki', format: 'der' }));
      return `--ignore-certificate-errors-spki-list=${hash.digest('base64')}`;
    },
  };
}
