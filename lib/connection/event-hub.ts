import type { DomainRef } from '../native/calls.js';
import type { Link, Notice, RawEvent } from '../native/link.js';
import { ignore, type Scope } from '../util/scope.js';

/** One of libvirt's event ids for all domains or all pools, or the QMP events of one domain. */
export type Source = { kind: 'domain' | 'pool'; id: number } | { kind: 'monitor'; domain: DomainRef };

/** Gets a source's events in order. */
export interface Listener {
  event(event: RawEvent): void;
  /** Events were dropped here, because JavaScript was blocked for very many of them. */
  lost(): void;
}

interface Registration {
  made: Promise<unknown>;
  listeners: Set<Listener>;
}

/** A session's event registrations: one for each source, however many listen to it. */
export class EventHub {
  readonly #link: Link;
  readonly #registrations = new Map<string, Registration>();

  constructor(link: Link) {
    this.#link = link;
  }

  /** Resolves once the daemon sends the source's events. `listener` gets them until `scope` ends. */
  async listen(source: Source, listener: Listener, scope: Scope): Promise<void> {
    scope.throwIfCancelled();
    const key = `${source.kind} ${source.kind === 'monitor' ? source.domain.uuid : source.id}`;
    const registration = this.#registrations.get(key) ?? {
      made: this.#register(source, key),
      listeners: new Set(),
    };
    this.#registrations.set(key, registration);
    registration.listeners.add(listener);
    const forget = () => this.#registrations.get(key) === registration && this.#registrations.delete(key);
    registration.made.catch(forget);
    scope.defer(() => {
      registration.listeners.delete(listener);
      if (registration.listeners.size === 0 && forget())
        this.#link.call('deregister', { source: key }).catch(ignore);
    });
    await scope.race(registration.made);
  }

  receive({ event, eventsLost }: Notice): void {
    if (event)
      for (const listener of [...(this.#registrations.get(event.source)?.listeners ?? [])])
        listener.event(event);
    if (!eventsLost) return;
    const all = [...this.#registrations.values()].flatMap(({ listeners }) => [...listeners]);
    for (const listener of all) listener.lost();
  }

  #register(source: Source, key: string): Promise<unknown> {
    if (source.kind === 'monitor') {
      return this.#link.call('virConnectDomainQemuMonitorEventRegister', {
        source: key,
        domain: source.domain,
      });
    }
    const name =
      source.kind === 'domain' ? 'virConnectDomainEventRegisterAny' : 'virConnectStoragePoolEventRegisterAny';
    return this.#link.call(name, { source: key, id: source.id });
  }
}
