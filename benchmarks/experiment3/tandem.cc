// One rate scan over bottleneck links in series, each with cross traffic of its own. run.py builds and drives it.
//
//   probes ─▶ node 0 ══ link 1 ══ node 1 ══ link 2 ══ node 2 …
//              ▲ cross            ▲ ▼ cross           ▼
//
// The nodes pass frames from device to device without an IP stack, which would only make the simulation slower.
// It writes, as 64-bit integers, each probe's time at every node in nanoseconds, or -1 where it never came.
#include <ns3/core-module.h>
#include <ns3/network-module.h>
#include <ns3/point-to-point-module.h>

#include <cstdio>
#include <vector>

using namespace ns3;

// The paper's parameters. A size is that of the frame on the link.
const double LINK_BPS = 50e6, CROSS_BPS = 25e6, STEP_BPS = 4e6;
const int TRAINS = 15, TRAIN_PACKETS = 400, PROBE_BYTES = 1472, CROSS_BYTES = 800;
const int PPP_BYTES = 2;           // the device adds this header
const double GAP_SECONDS = 0.15;   // the queue that the fastest train builds drains in 0.11 s
const uint16_t PROBE = 0x0800, CROSS = 0x86DD;  // the two protocols that a point-to-point device carries

std::vector<Ptr<NetDevice>> outputs;
std::vector<int64_t> times;

void Pass(size_t node, uint32_t number) {
  times[number * (outputs.size() + 1) + node] = Simulator::Now().GetNanoSeconds();
  if (node == outputs.size()) return;
  Ptr<Packet> packet = Create<Packet>(reinterpret_cast<uint8_t*>(&number), sizeof number);
  packet->AddPaddingAtEnd(PROBE_BYTES - PPP_BYTES - sizeof number);
  outputs[node]->Send(packet, outputs[node]->GetBroadcast(), PROBE);
}

bool Receive(size_t node, Ptr<NetDevice>, Ptr<const Packet> packet, uint16_t protocol, const Address&) {
  if (protocol == PROBE) {  // cross traffic leaves after one link
    uint32_t number;
    packet->CopyData(reinterpret_cast<uint8_t*>(&number), sizeof number);
    Pass(node, number);
  }
  return true;
}

void SendCross(Ptr<NetDevice> output, Ptr<ExponentialRandomVariable> gap) {
  output->Send(Create<Packet>(CROSS_BYTES - PPP_BYTES), output->GetBroadcast(), CROSS);
  Simulator::Schedule(Seconds(gap->GetValue(CROSS_BYTES * 8 / CROSS_BPS, 0)), SendCross, output, gap);
}

void SendProbe(uint32_t number) {
  Pass(0, number);
  if (number + 1 == TRAINS * TRAIN_PACKETS) return Simulator::Stop(Seconds(3 * GAP_SECONDS));
  double spacing = PROBE_BYTES * 8 / (STEP_BPS * (number / TRAIN_PACKETS + 1));
  Simulator::Schedule(Seconds((number + 1) % TRAIN_PACKETS ? spacing : GAP_SECONDS), SendProbe, number + 1);
}

int main(int argc, char** argv) {
  uint32_t links = 1, buffer = 10000, run = 1;
  CommandLine line;
  line.AddValue("links", "bottleneck links in series", links);
  line.AddValue("buffer", "packets that each link's queue holds", buffer);
  line.AddValue("run", "the number of the random streams", run);
  line.Parse(argc, argv);
  RngSeedManager::SetRun(run);

  NodeContainer nodes(links + 1);
  PointToPointHelper link;
  link.SetDeviceAttribute("DataRate", DataRateValue(DataRate(LINK_BPS)));
  link.SetChannelAttribute("Delay", TimeValue(MilliSeconds(10)));
  link.SetQueue("ns3::DropTailQueue", "MaxSize", QueueSizeValue(QueueSize(PACKETS, buffer)));
  link.DisableFlowControl();
  for (size_t node = 0; node < links; node++) {
    NetDeviceContainer ends = link.Install(nodes.Get(node), nodes.Get(node + 1));
    outputs.push_back(ends.Get(0));
    ends.Get(1)->SetReceiveCallback(MakeBoundCallback(Receive, node + 1));
    Simulator::ScheduleNow(SendCross, ends.Get(0), CreateObject<ExponentialRandomVariable>());
  }
  times.assign(TRAINS * TRAIN_PACKETS * (links + 1), -1);
  Simulator::Schedule(Seconds(GAP_SECONDS), SendProbe, 0);
  Simulator::Run();
  return std::fwrite(times.data(), sizeof times[0], times.size(), stdout) != times.size();
}
