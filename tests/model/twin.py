"""A slow twin of the engine's queue, with real deques and counted tokens. It follows the RFCs' pseudocode."""

import math
from collections import defaultdict, deque

from pcapmp.model.layout import dice
from pcapmp.model.traffic import Seed

LOST, FRAME = -math.inf, 1514


class Line:
    def __init__(self, queue, largest):
        self.queue, self.counted = queue, 0
        depths = [(queue.rate_bps, queue.burst_bytes), (queue.peak_bps, self.cost(largest))]
        self.buckets = [(bps / 8e9, depth) for bps, depth in depths if bps and queue.burst_bytes]
        self.tokens = [depth for _, depth in self.buckets]

    def cost(self, size):
        size = max(size + self.queue.overhead_bytes, self.queue.min_bytes)
        return 53 * math.ceil(size / 48) if self.queue.cells else size

    def tokens_at(self, time):
        pairs = zip(self.buckets, self.tokens, strict=True)
        return [min(depth, tokens + (time - self.counted) * rate) for (rate, depth), tokens in pairs]

    def send(self, size, now):
        left = self.cost(size)
        if self.buckets:
            pairs = zip(self.buckets, self.tokens_at(now), strict=True)
            now += max(max(0, left - tokens) / rate for (rate, _), tokens in pairs)
            self.tokens, self.counted = [tokens - left for tokens in self.tokens_at(now)], now
            return now
        now += self.queue.packet_ns
        steps = [(0, self.queue.rate_bps), *self.queue.changes, (math.inf, 0)]
        for (_, bps), (until, _) in zip(steps, steps[1:], strict=False):  # noqa: RUF007
            if until > now:
                if bps and now + left * 8e9 / bps <= until:
                    break
                left, now = left - (until - now) * bps / 8e9, until
        return now + left * 8e9 / bps


class Lane:
    """Its packets are (number, size, arrival)."""

    def __init__(self, queue, draw):
        self.queue, self.draw, self.packets, self.deficit = queue, draw, deque(), 0
        self.above, self.dropping, self.count, self.last_count, self.next_drop = None, False, 0, 0, -math.inf
        self.mean, self.idle_since = 0, -math.inf
        self.probability, self.wait, self.old_wait, self.allowance, self.updates = 0, 0, 0, 150e6, 0

    def bytes(self):
        return sum(size for _, size, _ in self.packets)

    def admits(self, now, idle):
        if self.queue.dropper == "pie":
            self.update_pie(now)
        return {"red": self.red, "pie": self.pie}.get(self.queue.dropper, lambda *_: True)(now, idle)

    def red(self, now, idle):
        if idle:
            self.mean *= 0.998 ** ((now - self.idle_since) * self.queue.rate_bps / 8e9 / 1000)
            self.idle_since = now
        self.mean += 0.002 * (self.bytes() - self.mean)
        (low, high), most = self.queue.red_thresholds_bytes, self.queue.red_probability
        if self.mean < low or self.bytes() <= FRAME:
            self.count = 0
            return True
        base = (
            most * (self.mean - low) / (high - low) if self.mean < high else most + (1 - most) * (self.mean / high - 1)
        )
        spaced = base / (1 - self.count * base) if self.count * base < 1 else 1
        self.count = 0 if self.draw() < spaced else self.count + 1
        return self.count > 0

    def pie(self, now, idle):
        half = self.queue.target_ns / 2
        if self.probability == 0 and max(self.wait, self.old_wait) < half:
            self.allowance = 150e6
        spared = self.allowance > 0 or (self.old_wait < half and self.probability < 0.2) or self.bytes() <= 2 * FRAME
        return spared or self.draw() >= self.probability

    def update_pie(self, now):
        while self.updates * self.queue.interval_ns <= now:
            step = (0.125 * (self.wait - self.queue.target_ns) + 1.25 * (self.wait - self.old_wait)) / 1e9
            limits = {1e-6: 2048, 1e-5: 512, 1e-4: 128, 1e-3: 32, 0.01: 8, 0.1: 2}
            divisor = next((divisor for limit, divisor in limits.items() if self.probability < limit), None)
            self.probability += step / divisor if divisor else min(step, 0.02)
            self.probability = min(max(self.probability * (1 if self.wait or self.old_wait else 0.98), 0), 1)
            self.old_wait, self.allowance = self.wait, max(0, self.allowance - self.queue.interval_ns)
            self.updates += 1

    def take(self, now):
        if self.queue.dropper == "codel":
            return self.codel(now)
        packet = self.packets.popleft()
        if self.queue.dropper == "pie":
            self.update_pie(now)
            self.wait = now - packet[2] if self.packets else 0
        return packet

    def take_and_judge(self, now):
        packet = self.packets.popleft()
        if now - packet[2] < self.queue.target_ns or self.bytes() <= FRAME:
            self.above = None
        elif self.above is None:
            self.above = now + self.queue.interval_ns
        return packet, self.above is not None and now >= self.above

    def codel(self, now):
        interval = self.queue.interval_ns
        packet, too_long = self.take_and_judge(now)
        if too_long and not self.dropping:
            delta = self.count - self.last_count
            self.count = self.last_count = delta if delta > 1 and now - self.next_drop < 16 * interval else 1
            self.next_drop = now + interval / math.sqrt(self.count)
            packet, too_long = self.take_and_judge(now)
        while too_long and now >= self.next_drop:
            self.count += 1
            self.next_drop += interval / math.sqrt(self.count)
            packet, too_long = self.take_and_judge(now)
        self.dropping = too_long
        return packet


class SlowQueue:
    def __init__(self, queue, largest):
        self.queue, self.line, self.state = queue, Line(queue, largest), dice(Seed(0).child(0))
        self.lanes, self.new, self.old = defaultdict(lambda: Lane(queue, self.draw)), deque(), deque()
        self.sending, self.turn = None, 0  # the lane and the size of the packet on the line

    def draw(self):
        self.state = self.state * 48271 % (2**31 - 1)
        return self.state / (2**31 - 1)

    def held(self, *lanes):
        waiting = [size for lane in lanes for _, size, _ in lane.packets]
        return waiting + [size for lane, size in filter(None, [self.sending]) if lane in lanes]

    def overflows(self, sizes):
        return sum(sizes) > (self.queue.buffer_bytes or math.inf) or len(sizes) > (
            self.queue.buffer_packets or math.inf
        )

    def quantum(self, index):
        weights = self.queue.weights or [1] * (index + 1)
        return round(self.queue.quantum_bytes * weights[index] / min(weights))

    def join(self, packet, flow, dscp):
        classes, fair = self.queue.classes, self.queue.scheduler == "fair"
        index = flow if fair else next((n for n, values in enumerate(classes) if dscp in values), len(classes))
        lane = self.lanes[index]
        if not lane.admits(packet[2], not self.held(lane)) or (
            not fair and self.overflows([*self.held(lane), packet[1]])
        ):
            return
        if self.queue.scheduler == "classes" and not self.held(*self.lanes.values()):
            for each in self.lanes.values():
                each.deficit = 0
            self.turn, lane.deficit = index, self.quantum(index)
        lane.packets.append(packet)
        if fair and lane not in self.new + self.old:
            self.new.append(lane)
            lane.deficit = self.queue.quantum_bytes
        while fair and self.overflows(self.held(*self.lanes.values())):
            max(self.new + self.old, key=Lane.bytes).packets.popleft()

    def fair_lane(self):
        while turns := self.new or self.old:
            if turns[0].deficit <= 0:
                turns[0].deficit += self.queue.quantum_bytes
                self.old.append(turns.popleft())
            elif turns[0].packets:
                return turns[0]
            elif turns is self.new:
                self.old.append(turns.popleft())
            else:
                turns.popleft()
        return None

    def next_lane(self):
        if self.queue.scheduler == "fair":
            return self.fair_lane()
        busy = [lane for _, lane in sorted(self.lanes.items()) if lane.packets]
        while busy and self.queue.scheduler == "classes":
            lane = self.lanes[self.turn]
            if lane.packets and lane.packets[0][1] <= lane.deficit:
                return lane
            lane.deficit *= bool(lane.packets)
            self.turn = (self.turn + 1) % (len(self.queue.classes) + 1)
            self.lanes[self.turn].deficit += self.quantum(self.turn)
        return busy[0] if busy else None


def slow_departures(queue, traffic):
    slow, coming = SlowQueue(queue, max(traffic.size)), deque(enumerate(zip(*map(list, traffic), strict=True)))
    departures, free, sent = [LOST] * len(coming), 0, 0
    while coming or slow.sending:
        if slow.sending and (not coming or free <= coming[0][1][0]):
            now = slow.sending[0].idle_since = free
        else:
            number, (now, size, flow, dscp) = coming.popleft()
            slow.join((number, size, now), flow, dscp)
            if slow.sending:
                continue
        slow.sending = None
        if lane := slow.next_lane():
            number, size, _ = lane.take(now)
            lane.deficit, slow.sending, start = lane.deficit - size, (lane, size), max(now, sent)
            departures[number] = sent = slow.line.send(size, start)
            free = start if queue.ring else sent
    return departures
