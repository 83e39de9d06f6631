// Who takes part. An actor has:
//
//   act()      one step or round, which may end early with an `Outage`
//   pause      the milliseconds between two of those
//   expected   the counts that must not be zero after a run
//   recover()  optional: what shows that it is served again, if a single `act()` does not
//   leave()    optional: closes what it has open

import { LdapUser, OidcUser, PasskeyUser } from './accounts.js';
import { Agent } from './agent.js';
import { Administrator, Outsider } from './console.js';
import { Guesser } from './guesser.js';
import { HostVisitor } from './handover.js';
import { Intruder } from './intruder.js';
import { Person } from './person.js';
import { TokenOwner } from './personal-tokens.js';
import { Terminal } from './terminal.js';

const OIDC_PEOPLE = 8;
const ADMINS = ['admins'];

/** Each actor has users of its own, so that none ends the sessions or grants of another. */
export async function gatherCast(world) {
  const oidc = (groups) => OidcUser.add(world, groups);
  const ldap = (groups) => LdapUser.add(world, groups);
  const passkey = (groups) => PasskeyUser.add(world, groups);

  const people = [];
  for (let n = 0; n < OIDC_PEOPLE; n++) people.push(new Person(await oidc(n % 2 ? ADMINS : []), 300));
  const bystander = await passkey();
  return [
    ...people,
    new Person(bystander, 100),
    new Person(await passkey(ADMINS), 100),
    new Person(await ldap(), 100),
    new Person(await ldap(ADMINS), 100),
    new Intruder(world),
    new Guesser(await ldap(), await passkey()),
    new HostVisitor(await oidc()),
    new HostVisitor(await passkey()),
    new TokenOwner(await oidc(ADMINS)),
    new TokenOwner(await ldap()),
    new TokenOwner(await passkey()),
    new Terminal(await ldap(ADMINS)),
    new Agent(await passkey(ADMINS)),
    new Agent(await ldap()),
    new Administrator(await passkey(ADMINS), await passkey(), [await ldap(), await oidc()]),
    new Outsider(await passkey(), bystander),
    new Outsider(await oidc(), bystander),
  ];
}
