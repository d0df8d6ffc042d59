// Usage that needs no answer, sent in batches.

import { randomUUID } from "node:crypto";

import { SendBuffer, type DropCounter } from "./buffer";
import { type Endpoint, problem, toJson } from "./endpoint";
import type { components } from "./schema";
import type { Usage } from "./types";

const BATCH = 1000;
// Under the 1 MiB that proxies commonly take.
const MAX_BATCH_BYTES = 1_000_000;
const MAX_EVENT_BYTES = 8192;
// An event that has waited longer is sent with its own time, and a fresh one goes by tallyd's clock.
const LATE_MS = 2000;

type Rejection = components["schemas"]["Rejection"];

interface Buffered {
  event: Usage;
  since: number;
}

export class Recorder extends SendBuffer<Buffered> {
  constructor(
    private readonly endpoint: Endpoint,
    capacity: number,
    drops: DropCounter,
  ) {
    super(capacity, drops);
  }

  add(usage: Usage): void {
    const kept = sendable({ ...usage, id: usage?.id ?? randomUUID() });
    if (!kept) return this.drops.drop(1, "the event is too large, or not JSON");
    this.enqueue({ event: kept, since: Date.now() });
  }

  protected async sendBatch(most = BATCH): Promise<number> {
    const batch = this.items.slice(0, most);
    const events = batch.map(({ event, since }) =>
      Date.now() - since > LATE_MS ? { ...event, at: event.at ?? new Date(since) } : event,
    );
    const rejected = await this.#post(events);
    if (!rejected) return this.sendBatch(batch.length / 2);
    const again: Buffered[] = [];
    for (const { index, error } of rejected) {
      const item = batch[index];
      if (item?.event.metadata && !item.event.metadata.metadata_left_out) {
        again.push({ ...item, event: withoutMetadata(item.event, error) });
      } else {
        this.drops.drop(1, error);
      }
    }
    this.items.splice(0, batch.length, ...again);
    return batch.length - again.length;
  }

  /** The events that tallyd rejected, or null if these are too much for one request. */
  async #post(events: Usage[]): Promise<Rejection[] | null> {
    const json = JSON.stringify(events);
    if (Buffer.byteLength(json) > MAX_BATCH_BYTES) return null;
    const reply = await this.endpoint.send("POST", "/v1/usage", json);
    if (Array.isArray(reply.body.rejected)) return reply.body.rejected;
    if (reply.status !== 400 && reply.status !== 413) throw problem(reply);
    // One event that tallyd cannot read must not block all that follow it.
    return events.length > 1 ? null : [{ index: 0, error: problem(reply).message }];
  }
}

/** A copy, since the caller may change its object before it is sent. */
export function sendable<Event extends Usage>(event: Event): Event | undefined {
  return copy(event) ?? copy(withoutMetadata(event, "it is too large, or not JSON"));
}

function copy<Event>(event: Event): Event | undefined {
  try {
    const json = toJson(event);
    return Buffer.byteLength(json) <= MAX_EVENT_BYTES ? JSON.parse(json) : undefined;
  } catch {
    return undefined;
  }
}

/** Metadata is not worth the usage, so a rejected event is tried once more without it. */
function withoutMetadata<Event>(event: Event, reason: string): Event {
  return { ...event, metadata: { metadata_left_out: reason } };
}
