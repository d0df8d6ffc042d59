// Settles or releases that got no answer. They are repeated as they are, because recording the
// usage instead would leave its hold open.

import { SendBuffer, type DropCounter } from "./buffer";
import { type Endpoint, problem } from "./endpoint";

const AT_ONCE = 10;

export class RetryBuffer extends SendBuffer<string> {
  constructor(
    private readonly endpoint: Endpoint,
    readonly path: string,
    capacity: number,
    drops: DropCounter,
  ) {
    super(capacity, drops);
  }

  add(json: string): void {
    this.enqueue(json);
  }

  protected async sendBatch(): Promise<number> {
    const send = (json: string) => this.endpoint.send("POST", this.path, json);
    const replies = await Promise.all(this.items.slice(0, AT_ONCE).map(send));
    // A wrong key is not the call's own fault, and may be put right.
    const fault = replies.find(({ status }) => status >= 500 || status === 401);
    if (fault) throw problem(fault);
    for (const reply of replies) {
      if (!reply.body.allowed) this.drops.drop(1, problem(reply).message);
    }
    return this.items.splice(0, replies.length).length;
  }
}
