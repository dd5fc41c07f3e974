// A path in ns-3, with measured traffic, hidden traffic and a new flow. programs.py builds and drives it.
//
//   seen ───┐
//   hidden ─┼─ router ══ bottleneck ══ sink        ingress is the router's side, egress the sink's
//   fresh ──┘
//
// Traffic is a list such as "web:0.4+video:0.2": kinds, each with its load as a share of the bottleneck's rate.
// The n-th kind of seen traffic goes to port 9000 + n, hidden traffic to 7000 + n. With --out it writes the captures.
// With --flow_bps it prints the new flow's packets sent, late and lost, and their largest delay in seconds.
#include <ns3/applications-module.h>
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/mobility-module.h>
#include <ns3/network-module.h>
#include <ns3/point-to-point-module.h>
#include <ns3/traffic-control-module.h>
#include <ns3/wifi-module.h>

#include <iostream>
#include <sstream>
#include <unordered_map>

using namespace ns3;
using std::string;

namespace {
const int HEADERS = 30;  // PPP, IPv4 and UDP: every size here is as `--overhead 2` counts it
const double START = 1, DRAIN = 2;
string path = "fifo", seen, hidden, out;
double rate = 10e6, delay = 0.01, buffer = 0.1, seconds = 20;
double flowBps = 0, flowBurst = 15000, flowPacket = 1000, target = 0.05;
int seed = 1;
int64_t streams = 1000;  // each source has its own, so that adding the new flow leaves the others' draws alone

struct Dice {
  Ptr<UniformRandomVariable> u = CreateObject<UniformRandomVariable>();
  Dice() { u->SetStream(streams++); }
  double Between(double low, double high) const { return u->GetValue(low, high); }
  double Exponential(double mean) const { return -mean * std::log(1 - u->GetValue()); }
  double Pareto(double mean, double shape) const {
    return mean * (shape - 1) / shape / std::pow(1 - u->GetValue(), 1 / shape);
  }
};

struct Ends {
  Ptr<Node> from, to;
  Ipv4Address address;
  int port;
  uint8_t tos;
};

std::function<void(double, int)> Udp(const Ends& e) {
  auto sink = Socket::CreateSocket(e.to, UdpSocketFactory::GetTypeId());
  sink->Bind(InetSocketAddress(Ipv4Address::GetAny(), e.port));
  sink->SetRecvCallback(MakeCallback(+[](Ptr<Socket> s) {
    while (s->Recv()) {
    }
  }));
  auto s = Socket::CreateSocket(e.from, UdpSocketFactory::GetTypeId());
  InetSocketAddress to(e.address, e.port);
  to.SetTos(e.tos);
  s->Connect(to);
  return [s](double t, int size) {
    if (t < seconds) Simulator::Schedule(Seconds(START + t), [=] { s->Send(Create<Packet>(size - HEADERS)); });
  };
}

void Tcp(const Ends& e, double t, uint64_t bytes) {
  InetSocketAddress to(e.address, e.port);
  to.SetTos(e.tos);
  BulkSendHelper bulk("ns3::TcpSocketFactory", to);
  bulk.SetAttribute("MaxBytes", UintegerValue(bytes));
  bulk.SetAttribute("SendSize", UintegerValue(14480));
  auto app = bulk.Install(e.from);
  app.Start(Seconds(START + t));
  app.Stop(Seconds(START + seconds));
}

void Source(const Ends& e, const string& kind, double load) {
  Dice dice;
  double bps = load * rate, t = dice.Between(0, 0.02);
  if (kind == "bulk" || kind == "web") {
    PacketSinkHelper("ns3::TcpSocketFactory", InetSocketAddress(Ipv4Address::GetAny(), e.port)).Install(e.to);
    if (kind == "bulk")
      for (int n = 0; n < load; n++) Tcp(e, t + 0.1 * n, 0);  // its "load" counts connections
    else
      for (; t < seconds; t += dice.Exponential(8 * 40e3 / bps)) Tcp(e, t, std::min(dice.Pareto(44e3, 1.5), 5e5));
    return;
  }
  auto send = Udp(e);
  if (kind == "steady")
    for (; t < seconds; t += 8 * 800 / bps) send(t, 800);
  else if (kind == "poisson")
    for (; t < seconds; t += dice.Exponential(8 * 800 / bps)) send(t, 800);
  else if (kind == "voice")
    for (int call = 0; call < bps / 80e3; call++)
      for (t = dice.Between(0, 0.02); t < seconds; t += 0.02) send(t, 200);
  else if (kind == "onoff" || kind == "surges") {  // 30 ms at six times the mean, or 400 ms at two and a half times
    double peak = kind == "onoff" ? 6 : 2.5, on = kind == "onoff" ? 0.03 : 0.4;
    for (; t < seconds; t += dice.Exponential(on * (peak - 1)))
      for (double end = t + dice.Exponential(on); t < end; t += 8 * 1200 / (peak * bps)) send(t, 1200);
  } else if (kind == "video") {
    for (int frame = 0; t < seconds; frame++, t += 1 / 30.)
      for (double left = bps / 8 / 30 * (frame % 30 ? 0.862 : 5) * dice.Between(0.6, 1.4); left > 60; left -= 1300)
        send(t, std::min(left, 1300.));
  } else
    NS_FATAL_ERROR("no such traffic: " << kind);
}

void Sources(Ends e, const string& list) {
  std::stringstream items(list);
  for (string item; std::getline(items, item, '+'); e.port++) {
    e.tos = item[0] == '!' ? 0xb8 : 0;  // "!voice:0.1" is marked EF, which the path "prio" serves first
    auto colon = item.find(':');
    int first = e.tos ? 1 : 0;
    Source(e, item.substr(first, colon - first), std::stod(item.substr(colon + 1)));
  }
}

// As greedy as its token bucket allows: a whole burst, then the full rate for a while, then a pause to refill.
void NewFlow(const Ends& e) {
  Dice dice;
  auto send = Udp(e);
  for (double t = dice.Between(0.2, 1); t < seconds; t += 8 * flowBurst / flowBps) {
    for (double left = flowBurst; left >= flowPacket; left -= flowPacket) send(t, flowPacket);
    for (double end = t + dice.Between(0.5, 4); t < end;) send(t += 8 * flowPacket / flowBps, flowPacket);
  }
}

void Vary(Ptr<PointToPointNetDevice> device) {  // as a radio link does
  Dice dice;
  for (double t = 0; t < START + seconds; t += dice.Exponential(0.3))
    Simulator::Schedule(Seconds(t), [=, bps = rate * dice.Between(0.5, 1)] { device->SetDataRate(DataRate(bps)); });
}

NetDeviceContainer Wired(Ptr<Node> a, Ptr<Node> b, double bps, double wait, const string& queue) {
  PointToPointHelper link;
  link.SetDeviceAttribute("DataRate", DataRateValue(DataRate(bps)));
  link.SetChannelAttribute("Delay", TimeValue(Seconds(wait)));
  link.SetQueue("ns3::DropTailQueue", "MaxSize", StringValue(queue));
  return link.Install(a, b);
}

// 802.11a, or 802.11n with aggregation. The third node is a station that competes for the air.
NetDeviceContainer Wireless(NodeContainer nodes) {
  YansWifiPhyHelper phy;
  phy.SetChannel(YansWifiChannelHelper::Default().Create());
  WifiHelper wifi;
  wifi.SetStandard(path == "wifi-a" ? WIFI_STANDARD_80211a : WIFI_STANDARD_80211n);
  wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode",
                               StringValue(path == "wifi-a" ? "OfdmRate12Mbps" : "HtMcs1"));
  WifiMacHelper mac;
  mac.SetType("ns3::ApWifiMac");
  auto devices = wifi.Install(phy, mac, nodes.Get(0));
  mac.SetType("ns3::StaWifiMac", "MaxMissedBeacons", UintegerValue(1000));
  devices.Add(wifi.Install(phy, mac, NodeContainer(nodes.Get(1), nodes.Get(2))));
  MobilityHelper places;
  places.SetPositionAllocator("ns3::GridPositionAllocator", "DeltaX", DoubleValue(3), "GridWidth", UintegerValue(3));
  places.Install(nodes);
  return devices;
}

void Discipline(Ptr<NetDevice> device) {
  string bytes = std::to_string(int(buffer * rate / 8)) + "B",
         packets = std::to_string(int(buffer * rate / 12000)) + "p";
  TrafficControlHelper tc;
  if (path == "fq_codel")
    tc.SetRootQueueDisc("ns3::FqCoDelQueueDisc");
  else if (path == "codel")
    tc.SetRootQueueDisc("ns3::CoDelQueueDisc");
  else if (path == "pie")
    tc.SetRootQueueDisc("ns3::PieQueueDisc", "MaxSize", StringValue("1000p"));
  else if (path == "red")
    tc.SetRootQueueDisc("ns3::RedQueueDisc", "MaxSize", StringValue(packets), "MinTh",
                        DoubleValue(buffer * rate / 12000 / 6), "MaxTh", DoubleValue(buffer * rate / 12000 / 2),
                        "LinkBandwidth", DataRateValue(DataRate(rate)));
  else if (path == "tbf")
    tc.SetRootQueueDisc("ns3::TbfQueueDisc", "MaxSize", StringValue(bytes), "Rate", DataRateValue(DataRate(rate)),
                        "Burst", UintegerValue(0.02 * rate / 8));
  else if (path == "prio") {
    auto root = tc.SetRootQueueDisc("ns3::PrioQueueDisc", "Priomap", StringValue("1 1 1 1 0 0 0 0 1 1 1 1 1 1 1 1"));
    for (auto band : tc.AddQueueDiscClasses(root, 2, "ns3::QueueDiscClass"))
      tc.AddChildQueueDisc(root, band, "ns3::FifoQueueDisc", "MaxSize", StringValue(bytes));
  } else
    tc.SetRootQueueDisc("ns3::FifoQueueDisc", "MaxSize", StringValue(bytes));
  tc.Install(device);
}

Ipv4Address seenAddress, freshAddress;
std::unordered_map<uint64_t, double> entered;
long sent = 0, late = 0;
double worst = 0;

void Tap(Ptr<PcapFileWrapper> file, uint32_t wanted, Ptr<const Packet> p, Ptr<Ipv4>, uint32_t interface) {
  Ipv4Header ip;
  p->PeekHeader(ip);
  if (interface == wanted && (ip.GetSource() == seenAddress || ip.GetDestination() == seenAddress))
    file->Write(Simulator::Now(), p);
}

void Watch(bool entering, Ptr<const Packet> p, Ptr<Ipv4>, uint32_t) {
  Ipv4Header ip;
  p->PeekHeader(ip);
  if (ip.GetSource() != freshAddress) return;
  double now = Simulator::Now().GetSeconds();
  if (entering) {
    entered[p->GetUid()] = now;
    sent++;
    return;
  }
  auto found = entered.find(p->GetUid());
  if (found == entered.end()) return;
  worst = std::max(worst, now - found->second);
  late += now - found->second > target;
  entered.erase(found);
}
}  // namespace

int main(int argc, char** argv) {
  bool flowFirst = false;
  CommandLine line;
  line.AddValue("path", "fifo, tandem, tbf, varying, prio, fq_codel, codel, pie, red, wifi-a or wifi-n", path);
  line.AddValue("rate", "bit/s", rate);
  line.AddValue("delay", "s", delay);
  line.AddValue("buffer", "s at that rate", buffer);
  line.AddValue("seconds", "of traffic", seconds);
  line.AddValue("seen", "traffic in the captures", seen);
  line.AddValue("hidden", "traffic in neither capture", hidden);
  line.AddValue("seed", "", seed);
  line.AddValue("out", "folder for the captures", out);
  line.AddValue("flow_bps", "", flowBps);
  line.AddValue("flow_burst", "bytes", flowBurst);
  line.AddValue("flow_packet", "bytes", flowPacket);
  line.AddValue("flow_first", "mark the new flow EF", flowFirst);
  line.AddValue("target", "s", target);
  line.Parse(argc, argv);
  RngSeedManager::SetRun(seed);
  Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(1448));
  Config::SetDefault("ns3::TcpSocket::SndBufSize", UintegerValue(1 << 19));
  Config::SetDefault("ns3::TcpSocket::RcvBufSize", UintegerValue(1 << 19));
  Config::SetDefault("ns3::TcpL4Protocol::SocketType", StringValue("ns3::TcpCubic"));
  Config::SetDefault("ns3::PcapFileWrapper::NanosecMode", BooleanValue(true));
  Config::SetDefault("ns3::WifiMacQueue::MaxSize", StringValue("200p"));

  NodeContainer nodes(6);
  auto router = nodes.Get(0), sink = nodes.Get(1), station = nodes.Get(2), seenHost = nodes.Get(3),
       hiddenHost = nodes.Get(4), fresh = nodes.Get(5);
  InternetStackHelper().Install(nodes);
  Ipv4AddressHelper ip("192.0.2.0", "255.255.255.248");
  auto attach = [&](Ptr<Node> host, double bps) {
    auto devices = Wired(host, router, bps, 0.002, "100000p");
    auto address = ip.Assign(devices).GetAddress(0);
    ip.NewNetwork();
    TrafficControlHelper().Uninstall(devices);
    return address;
  };
  seenAddress = attach(seenHost, 1e8);
  attach(hiddenHost, 1e8);
  freshAddress = attach(fresh, 1e9);

  bool radio = path.rfind("wifi", 0) == 0, tandem = path == "tandem";
  Ipv4Address middle;
  if (tandem) {  // a slightly faster link comes first, and each of the two has hidden traffic of its own
    auto first = Wired(router, station, 1.25 * rate, 0.001, "1p");
    Discipline(first.Get(0));
    middle = ip.Assign(first).GetAddress(1);
    ip.NewNetwork();
  }
  auto bottleneck = radio ? Wireless(NodeContainer(router, sink, station))
                          : Wired(tandem ? station : router, sink, path == "tbf" ? 4 * rate : rate, delay, "1p");
  if (!radio) Discipline(bottleneck.Get(0));
  auto addresses = ip.Assign(bottleneck);
  if (radio) TrafficControlHelper().Uninstall(bottleneck);
  if (path == "varying") Vary(DynamicCast<PointToPointNetDevice>(bottleneck.Get(0)));
  Ipv4GlobalRoutingHelper::PopulateRoutingTables();
  if (radio) Simulator::Schedule(Seconds(0.8), [=] { NeighborCacheHelper().PopulateNeighborCache(addresses); });

  if (tandem) streams = 5000, Sources({hiddenHost, station, middle, 7000}, hidden);
  streams = 2000, Sources(radio ? Ends{station, router, addresses.GetAddress(0), 7000}
                                : Ends{tandem ? station : hiddenHost, sink, addresses.GetAddress(1), 7000},
                          hidden);
  streams = 3000, Sources({seenHost, sink, addresses.GetAddress(1), 9000}, seen);
  streams = 4000;
  if (flowBps) NewFlow({fresh, sink, addresses.GetAddress(1), 8000, uint8_t(flowFirst ? 0xb8 : 0)});

  for (auto [node, name] : {std::pair{router, "/ingress.pcap"}, {sink, "/egress.pcap"}}) {
    auto layer = node->GetObject<Ipv4L3Protocol>();
    layer->TraceConnectWithoutContext("Rx", MakeBoundCallback(Watch, node == router));
    if (out.empty()) continue;
    auto file = PcapHelper().CreateFile(out + name, std::ios::out, PcapHelper::DLT_RAW, 80);
    for (auto trace : {"Rx", "Tx"}) layer->TraceConnectWithoutContext(trace, MakeBoundCallback(Tap, file, 1u));
  }
  Simulator::Stop(Seconds(START + seconds + DRAIN));
  Simulator::Run();
  std::cout << sent << " " << late << " " << entered.size() << " " << worst << std::endl;
  Simulator::Destroy();
}
