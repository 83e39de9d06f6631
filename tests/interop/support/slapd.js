import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { LOOPBACK, freePort, isListening } from './net.js';
import { issueCertificate } from './private-ca.js';
import { startProcess, tempDir } from './process.js';

export const BASE = 'dc=example,dc=com';
export const ADMIN = { dn: `cn=admin,${BASE}`, password: 'directory admin secret' };

/** The attributes of Active Directory that Doorward reads, under an OID that is kept for examples. */
const AS_ACTIVE_DIRECTORY = `
attributetype ( 2.999.1 NAME 'sAMAccountName' EQUALITY caseIgnoreMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.15 )
attributetype ( 2.999.2 NAME 'objectGUID' EQUALITY octetStringMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.40 )
objectclass ( 2.999.3 NAME 'user' AUXILIARY MAY ( sAMAccountName $ objectGUID ) )`;

/** OpenLDAP with a private authority. It takes a name with an empty password for an anonymous bind, as some servers do. */
export async function startSlapd(t) {
  const dir = tempDir();
  const [{ ca, cert, key }, port, tlsPort] = await Promise.all([issueCertificate(dir), freePort(), freePort()]);
  const schemas = ['core', 'cosine', 'inetorgperson', 'nis'].map((name) => `include /etc/ldap/schema/${name}.schema`);
  const config = [
    ...schemas,
    AS_ACTIVE_DIRECTORY,
    ...['allow bind_anon_dn', `TLSCertificateFile ${cert}`, `TLSCertificateKeyFile ${key}`],
    ...['modulepath /usr/lib/ldap', 'moduleload back_mdb', 'database mdb', 'dbnosync', `directory ${dir}`],
    ...[`suffix ${BASE}`, `rootdn ${ADMIN.dn}`, `rootpw "${ADMIN.password}"`, ''],
  ];
  writeFileSync(join(dir, 'slapd.conf'), config.join('\n'));
  const [url, tlsUrl] = [`ldap://${LOOPBACK}:${port}`, `ldaps://${LOOPBACK}:${tlsPort}`];
  const server = {
    url,
    tlsUrl,
    ca,
    async start() {
      const args = ['-d', '0', '-f', join(dir, 'slapd.conf'), '-h', `${url} ${tlsUrl}`];
      server.program = await startProcess(t, 'slapd', args, { ready: () => isListening(tlsPort) });
    },
    /** Each record is a list of LDIF lines. One without a `changetype` is added. */
    change(...records) {
      const input = records.map((lines) => `${lines.join('\n')}\n`).join('\n');
      execFileSync('ldapmodify', ['-a', '-x', '-H', url, '-D', ADMIN.dn, '-w', ADMIN.password], { input });
    },
  };
  await server.start();
  server.change([`dn: ${BASE}`, 'objectClass: dcObject', 'objectClass: organization', 'o: Example']);
  return server;
}
