// Work for tallyd that needs no answer: kept in a bounded buffer, and sent until it is taken.

const FLUSH_MS = 50;
const RETRY_MS = 1000;

/** Counts the usage that was given up, and tells the app of trouble at most once a second. */
export class DropCounter {
  dropped = 0;
  #nextReport = 0;

  constructor(private readonly onError: (error: Error) => void) {}

  drop(count: number, reason: string, isLast = false): void {
    this.dropped += count;
    if (isLast) this.#nextReport = 0;
    this.report(`Usage dropped (${this.dropped} so far): ${reason}`);
  }

  report(message: string): void {
    if (Date.now() < this.#nextReport) return;
    this.#nextReport = Date.now() + 1000;
    try {
      this.onError(new Error(message));
    } catch {
      // A fault in the app's handler must not stop the sending.
    }
  }
}

export abstract class SendBuffer<Item> {
  protected readonly items: Item[] = [];
  #timer?: ReturnType<typeof setTimeout>;
  #sending = Promise.resolve(true);

  constructor(
    private readonly capacity: number,
    protected readonly drops: DropCounter,
  ) {}

  /** Sends the first few of `items`, and removes them once tallyd has answered. Returns how many. */
  protected abstract sendBatch(): Promise<number>;

  protected enqueue(item: Item): void {
    if (this.items.length >= this.capacity) return this.drops.drop(1, "the buffer is full");
    this.items.push(item);
    // This timer keeps the process alive, so a script that simply ends still sends its usage.
    this.#timer ??= setTimeout(() => this.flush(), FLUSH_MS);
  }

  flush(): Promise<boolean> {
    return (this.#sending = this.#sending.then(() => this.#sendAll()));
  }

  async close(): Promise<void> {
    if (!(await this.flush()) && !(await this.flush())) {
      const reason = "tallyd did not take it before the gate closed";
      this.drops.drop(this.items.splice(0).length, reason, true);
    }
  }

  async #sendAll(): Promise<boolean> {
    clearTimeout(this.#timer);
    let sent = true;
    try {
      // Only what is buffered now, so that a flush ends under steady traffic too.
      for (let left = this.items.length; left > 0 && this.items.length; ) {
        left -= await this.sendBatch();
      }
    } catch (error) {
      sent = false;
      this.drops.report(`Usage is held, and will be sent again: ${(error as Error).message}`);
    }
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.items.length) this.#timer = setTimeout(() => this.flush(), sent ? FLUSH_MS : RETRY_MS);
    if (!sent) this.#timer?.unref();
    return sent;
  }
}
