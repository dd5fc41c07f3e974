// Replays packets into one of ns-3's queue discs, and prints when each leaves the link. queues.py builds and drives it.
//
// Each line of the input is a packet: its arrival in nanoseconds, its size, its flow and its DSCP. Each line of the
// output is that packet's departure, or -1. Sizes count the link's 2-byte PPP header, and the queue disc's do not.
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/network-module.h>
#include <ns3/point-to-point-module.h>
#include <ns3/traffic-control-module.h>

#include <iostream>
#include <unordered_map>

using namespace ns3;

namespace {
const int HEADERS = 30;  // PPP, IPv4 and UDP
const int FIRST_PORT = 9000;
const int64_t START_NS = 1000000000;
std::unordered_map<uint64_t, size_t> numberOfUid;
std::vector<int64_t> departures;

void Received(Ptr<Socket> socket) {
  while (auto packet = socket->Recv()) {
    departures[numberOfUid[packet->GetUid()]] = Simulator::Now().GetNanoSeconds() - START_NS;
  }
}
}  // namespace

int main(int argc, char** argv) {
  std::string disc = "ns3::FifoQueueDisc";
  double rate = 10e6;
  CommandLine line;  // it also takes any attribute, such as --ns3::FifoQueueDisc::MaxSize=100p
  line.AddValue("disc", "the queue disc's type", disc);
  line.AddValue("rate", "of the link, in bit/s", rate);
  line.Parse(argc, argv);

  NodeContainer nodes(2);
  InternetStackHelper().Install(nodes);
  PointToPointHelper link;
  link.SetDeviceAttribute("DataRate", DataRateValue(DataRate(rate)));
  link.SetQueue("ns3::DropTailQueue", "MaxSize", StringValue("1p"));
  auto devices = link.Install(nodes);
  TrafficControlHelper control;
  if (disc == "ns3::PrioQueueDisc") {  // DSCP 46 maps to priority 4, which goes first
    auto root = control.SetRootQueueDisc(disc, "Priomap", StringValue("1 1 1 1 0 0 0 0 1 1 1 1 1 1 1 1"));
    for (auto band : control.AddQueueDiscClasses(root, 2, "ns3::QueueDiscClass")) {
      control.AddChildQueueDisc(root, band, "ns3::FifoQueueDisc");
    }
  } else {
    control.SetRootQueueDisc(disc);
  }
  control.Install(devices.Get(0));
  auto sink = Ipv4AddressHelper("192.0.2.0", "255.255.255.0").Assign(devices).GetAddress(1);

  std::unordered_map<int, Ptr<Socket>> senders;
  int64_t arrival = 0;
  for (int size, flow, dscp; std::cin >> arrival >> size >> flow >> dscp;) {
    if (!senders.count(flow)) {
      auto receiver = Socket::CreateSocket(nodes.Get(1), UdpSocketFactory::GetTypeId());
      receiver->Bind(InetSocketAddress(Ipv4Address::GetAny(), FIRST_PORT + flow));
      receiver->SetRecvCallback(MakeCallback(Received));
      InetSocketAddress to(sink, FIRST_PORT + flow);
      to.SetTos(dscp << 2);
      senders[flow] = Socket::CreateSocket(nodes.Get(0), UdpSocketFactory::GetTypeId());
      senders[flow]->Connect(to);
    }
    Simulator::Schedule(NanoSeconds(START_NS + arrival), [sender = senders[flow], size, number = departures.size()] {
      auto packet = Create<Packet>(size - HEADERS);
      numberOfUid[packet->GetUid()] = number;
      sender->Send(packet);
    });
    departures.push_back(-1);
  }
  Simulator::Stop(NanoSeconds(START_NS + arrival) + Seconds(10));  // PIE's timer would run for ever
  Simulator::Run();
  for (auto departure : departures) std::cout << departure << "\n";
  Simulator::Destroy();
}
