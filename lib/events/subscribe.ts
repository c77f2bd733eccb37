import type { CallOptions, Host } from '../connection/host.js';
import type { Session } from '../connection/session.js';
import { hasCode, unshared } from '../errors.js';
import { holdProcess, type RawEvent } from '../native/link.js';
import { Scope } from '../util/scope.js';
import * as check from '../util/validate.js';
import { DOMAIN_EVENTS, type EventType, type LibvirtEvent, POOL_EVENTS } from './catalogue.js';
import { type EventIterator, EventQueue } from './queue.js';

/** The options of `events()`. */
export interface EventOptions<Type extends EventType = EventType> extends CallOptions {
  /** Only this domain's events: a `Domain`, a name or a UUID. It need not exist yet. */
  domain?: string | { readonly uuid: string };
  /** Only these types. The default is all. */
  types?: readonly Type[];
  /** How many events may wait for the consumer; 10,000 by default. An `overflow` stands in for any more. */
  maxQueued?: number;
  /** After a lost connection, connects again until that works, and yields a `gap`. */
  reconnect?: boolean;
}

const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 2000;
const CONNECT_MS = 30_000;

const CATALOGUE = { ...DOMAIN_EVENTS, ...POOL_EVENTS };
const ALL_TYPES = Object.keys(CATALOGUE) as EventType[];

function domainFilter(value: unknown, name: string): (subject: RawEvent['subject']) => boolean {
  const text = check.text(
    typeof value === 'object' && value !== null ? Reflect.get(value, 'uuid') : value,
    name,
  );
  return (subject) => subject.name === text || subject.uuid === text.toLowerCase();
}

/** `Connection.events()`. */
export function subscribe(host: Host, options: unknown): Promise<EventIterator<LibvirtEvent>> {
  return host.run(options, async (call) => {
    const checks = {
      domain: domainFilter,
      types: check.setOf(check.oneOf(...ALL_TYPES)),
      maxQueued: check.integer(1),
      reconnect: check.flag,
      signal: check.abortSignal,
    };
    const { domain, types = ALL_TYPES, maxQueued, reconnect, signal } = check.options(options, checks);
    const scope = new Scope().follow(signal);
    const overflow = (dropped: number | undefined): LibvirtEvent => ({ type: 'overflow', dropped });
    const queue = new EventQueue(scope, { limit: maxQueued, overflow, hold: holdProcess });
    scope.defer(host.lifetime.onCancel(() => queue.finish()));

    const listenTo = (
      session: Session,
      type: EventType,
      run: Scope,
      onEvent: (event: LibvirtEvent) => void,
    ) => {
      const kind = type in DOMAIN_EVENTS ? 'domain' : 'pool';
      const [id, name] = CATALOGUE[type] as readonly [number, (...args: unknown[]) => object];
      const event = ({ subject, args }: RawEvent) => {
        if (!domain || domain(subject))
          onEvent({ type, [kind]: subject.name, uuid: subject.uuid, ...name(...args) } as LibvirtEvent);
      };
      if (domain && kind === 'pool') return undefined;
      return session.events.listen({ kind, id }, { event, lost: () => queue.lose(undefined) }, run);
    };

    /** Subscribes for as long as `session` lasts. A `gap` comes once that is complete, before any event of it. */
    const attach = async (session: Session, gap?: LibvirtEvent) => {
      const run = new Scope(scope).follow(session.scope);
      let early: LibvirtEvent[] | undefined = [];
      const onEvent = (event: LibvirtEvent) => (early ? early.push(event) : queue.push(event));
      try {
        await Promise.all([...types].map((type) => listenTo(session, type, run, onEvent)));
      } catch (error) {
        run.end();
        throw error;
      }
      if (gap) queue.mark(gap);
      for (const event of early) queue.push(event);
      early = undefined;
      run.onCancel((reason) => {
        run.end();
        if (scope.cancelled) return;
        if (reconnect) attachAgain(unshared(reason) as Error).catch((error) => queue.fail(error));
        else queue.fail(unshared(reason));
      });
    };

    const attachAgain = async (cause: Error) => {
      for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
        await scope.sleep(pause);
        try {
          const connecting = new Scope(scope).timeout(CONNECT_MS, () => cause);
          return await attach(await connecting.run((s) => host.reconnected(s)), { type: 'gap', cause });
        } catch (error) {
          if (scope.cancelled || !hasCode(error, 'ERR_CONNECTION_LOST')) throw error;
        }
      }
    };

    try {
      await call.race(attach(reconnect ? await host.reconnected(call) : host.main));
    } catch (error) {
      scope.cancel(error);
      throw error;
    }
    return queue.iterator();
  });
}
