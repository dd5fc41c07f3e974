"""`--filter`: the part of tcpdump's filter language (pcap-filter(7)) that a flow's keys can answer.

An expression is parsed once into a function, which tests all the flows of a trace together. Whatever needs more than
the keys, such as a packet's length or its TCP flags, is refused by name. Ignoring it would keep the wrong packets.
So is a test for a header that the decoder passes on its way to the innermost packet, since no key remembers it.
"""

import contextlib
import ipaddress
import re
import socket
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.frames import ETHERNET, PPP_CONTROL, SMALLEST_ETHERTYPE
from pcapmp.capture.layers.carriers import CARRIERS
from pcapmp.capture.layers.ethernet import OTHER_TAGS, VLAN_TAGS
from pcapmp.capture.layers.tunnels import TUNNEL_PORTS, TUNNEL_PROTOCOLS
from pcapmp.errors import InputError
from pcapmp.labels import PROTOCOLS

Test = Callable[[NDArray[Any]], NDArray[np.bool_]]
"""Takes rows of records.FLOW, and says which of them pass."""

_IPV4, _IPV6 = 0x0800, 0x86DD
_ETHERTYPES = {"ip": _IPV4, "ip6": _IPV6, "arp": 0x0806, "rarp": 0x8035}
_PROTOCOL_NUMBERS = {name: number for number, name in PROTOCOLS.items()}
_AUTHENTICATION, _IPV6_EXTENSIONS = 51, (0, 43, 44, 60)
_WITH_PORTS = ("tcp", "udp", "sctp")
_ONE_VERSION = {"icmp": "ip", "igmp": "ip", "vrrp": "ip", "icmp6": "ip6"}  # tcpdump knows these in one version of IP
_LAYERS = {*_ETHERTYPES, *_PROTOCOL_NUMBERS, "ether"}
_KINDS = ("host", "net", "port", "portrange", "proto")
_KEYWORDS = {*_LAYERS, *_KINDS, "src", "dst", "vlan", "multicast"}
_SYNONYMS = {"&&": "and", "||": "or", "!": "not"}
_TOKEN = re.compile(r"&&|\|\||[\w\\.:/-]+|\S")
_DEEPEST = 100  # brackets within brackets: far more than people write, and well within Python's limit on recursion

# The words of tcpdump's language that the keys cannot answer, with the reason for each
_REFUSED = {
    word: reason
    for words, reason in {
        "len length less greater": "flows have no length",
        "inbound outbound ifindex ifname on": "use --ingress-interface and --egress-interface",
        "broadcast gateway": "flows do not keep link-layer addresses",
        "mpls pppoed pppoes geneve vxlan": "the keys are those of the innermost packet, or with --outer the outermost",
        "protochain": "write 'proto', which already looks past extension headers",
        "wlan link ppp fddi tr llc radio type subtype dir addr1 addr2 addr3 addr4 ra ta stp iso isis decnet atalk aarp "
        "ipx netbeui igrp carp": "flows do not keep that header",
    }.items()
    for word in words.split()
}


class _Qualifiers(NamedTuple):
    """The words before a value, as in `tcp dst port 80`."""

    layer: str | None
    ends: str  # "src", "dst", "or" for either end, "and" for both
    kind: str


def parse_filter(expression: str, *, outer: bool = True) -> Test:
    """Return the expression's test, or raise an `InputError` that names the word at fault.

    `outer` says that tunnels are left closed. Only then can the keys answer a test for a tunnel's protocol or port.
    """
    try:
        return _Parser(expression, outer).whole()
    except InputError as error:
        raise InputError(f"--filter {expression!r}: {error}") from None


class _Parser:
    """A recursive-descent parser. As in tcpdump, `not` binds tightest, and `and` and `or` are equals from the left."""

    def __init__(self, expression: str, outer: bool) -> None:
        self._outer = outer
        # After the word `vlan`, tcpdump reads every header four bytes further on, even in a frame without a tag. So
        # later tests mean what they say only while the expression so far is false for all such frames.
        self._after_vlan = self._misplaced = False
        self._words = [_SYNONYMS.get(word, word) for word in _TOKEN.findall(expression)]
        self._at = 0
        self._latest: _Qualifiers | None = None  # a bare value takes these: `port 80 or 443`

    def whole(self) -> Test:
        for before, word in zip(["", *self._words], self._words, strict=False):
            if word == "[":
                raise InputError(
                    f"'{before}[…]' is not supported: flows keep no bytes of a packet; for DSCP, write --where "
                    '"dscp = 46"'
                )
            if word in _REFUSED:
                raise InputError(f"{word!r} is not supported: {_REFUSED[word]}")
        if any(word in "=<>" for word in self._words):
            raise InputError("comparisons are not supported: write tcpdump's words (dst port 80), or use --where")
        test = self._expression(0)
        if self._peek():
            raise InputError(f"wanted 'and' or 'or' before {self._peek()!r}")
        return test

    def _peek(self, ahead: int = 0) -> str:
        return self._words[self._at + ahead] if self._at + ahead < len(self._words) else ""

    def _take(self, *wanted: str) -> str | None:
        """Moves past the next word if it is one of these."""
        if (word := self._peek()) not in wanted:
            return None
        self._at += 1
        return word

    def _value(self) -> str:
        if not (word := self._peek()):
            raise InputError(f"something is missing after {self._words[-1]!r}" if self._words else "it is empty")
        if word in ("and", "or", ")"):
            raise InputError(f"something is missing before {word!r}")
        self._at += 1
        return word

    def _expression(self, depth: int) -> Test:
        vlan_before = self._after_vlan
        first, rest = self._term(depth), []
        while operator := self._take("and", "or"):
            self._misplaced |= operator == "or" and self._after_vlan != vlan_before
            rest.append((np.logical_and if operator == "and" else np.logical_or, self._term(depth)))
            self._misplaced |= operator == "or" and self._after_vlan != vlan_before

        def test(flows: NDArray[Any]) -> NDArray[np.bool_]:
            passed = first(flows)
            for combine, term in rest:
                passed = combine(passed, term(flows))
            return passed

        return test

    def _term(self, depth: int) -> Test:
        if depth > _DEEPEST:
            raise InputError(f"it is nested more than {_DEEPEST} deep")
        if self._after_vlan and self._peek() == "vlan":
            raise InputError(
                "a second 'vlan' is not supported: to tcpdump it means the inner tag, and flows keep only the outer; "
                'for either of two VLANs, write --where "vlan in (100, 200)"'
            )
        if self._misplaced and self._peek() not in ("not", "("):
            raise InputError(
                "tcpdump would look for what follows 'vlan' behind a tag, even in frames that have none; put 'vlan' "
                "last, or write 'vlan 7 and (...)'"
            )
        if self._take("not"):
            vlan_before, term = self._after_vlan, self._term(depth + 1)
            self._misplaced |= self._after_vlan != vlan_before
            return lambda flows: ~term(flows)
        if self._take("("):
            outside = self._latest  # qualifiers do not reach out of their brackets
            test, self._latest = self._expression(depth + 1), outside
            if not self._take(")"):
                raise InputError(
                    f"wanted 'and', 'or' or ')' before {self._peek()!r}" if self._peek() else "a ')' is missing"
                )
            return test
        if self._peek() in _KEYWORDS:
            return self._primitive(depth)
        value = self._value()
        if self._latest is None:
            raise InputError(f"{value!r} needs a word such as host, net or port before it")
        return self._qualified(self._latest, value)

    def _primitive(self, depth: int) -> Test:
        self._latest = None
        if self._take("vlan"):
            self._after_vlan = True
            return _vlan(self._value() if self._peek()[:1].isdigit() else None)
        layer = self._take(*_LAYERS)
        if self._take("multicast"):
            return _multicast(layer)
        ends = self._take("src", "dst")
        if ends and self._peek() in ("and", "or") and {ends, self._peek(1)} == {"src", "dst"}:
            ends, self._at = self._peek(), self._at + 2
        kind = self._take(*_KINDS)
        if layer and not ends and not kind:
            return _layer(layer, self._outer)
        self._latest = _Qualifiers(layer, ends or "or", kind or "host")
        if self._peek() in ("(", "not"):
            return self._term(depth + 1)
        return self._qualified(self._latest, self._value())

    def _qualified(self, qualifiers: _Qualifiers, value: str) -> Test:
        layer, ends, kind = qualifiers
        if layer == "ether" and kind != "proto":
            raise InputError(f"'ether {kind}' is not supported: flows do not keep link-layer addresses")
        allowed = {"proto": ("ether", "ip", "ip6"), "host": ("ip", "ip6"), "net": ("ip", "ip6")}.get(kind, _WITH_PORTS)
        if layer in ("arp", "rarp") and kind in ("host", "net"):
            raise InputError(f"'{layer} {kind}' is not supported: flows do not keep the addresses inside ARP")
        if layer and layer not in allowed:
            raise InputError(f"{layer!r} cannot qualify {kind!r}: write '{layer} and {kind} {value}'")
        if kind == "proto":
            if ends != "or":
                raise InputError("a protocol has no 'src' or 'dst'")
            return _protocol(layer, value.removeprefix("\\"), self._outer)
        if kind in ("port", "portrange"):
            return _ports(qualifiers, value, self._outer)
        if self._take("mask"):
            value += f"/{self._value()}"
        return _addresses(qualifiers, value)


def _equals(field: str, *values: int) -> Test:
    return lambda flows: np.isin(flows[field], values)


def _both(one: Test, other: Test) -> Test:
    return lambda flows: one(flows) & other(flows)


def _at_ends(ends: str, test: Callable[[NDArray[Any], str], NDArray[np.bool_]]) -> Test:
    if ends in ("src", "dst"):
        return lambda flows: test(flows, ends)
    combine = np.logical_and if ends == "and" else np.logical_or
    return lambda flows: combine(test(flows, "src"), test(flows, "dst"))


def _number(text: str, what: str, largest: int) -> int:
    """Read a number as C does: 0x50 is hexadecimal, and 0120 is octal."""
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}|0[0-7]{0,11}|[1-9][0-9]{0,9}", text):
        number = int(text, 16 if text[:2] in ("0x", "0X") else 8 if text[0] == "0" else 10)
        if number <= largest:
            return number
    raise InputError(f"{text!r} is not {what} from 0 to {largest}")


def _layer(name: str, outer: bool) -> Test:
    if name == "ether":
        raise InputError("'ether' is supported only as 'ether proto': flows do not keep link-layer addresses")
    return _protocol("ether" if name in _ETHERTYPES else _ONE_VERSION.get(name), name, outer)


def _ethertype(value: str) -> Test:
    number = _ETHERTYPES.get(value) or _number(value, "an EtherType", 0xFFFF)
    if number in VLAN_TAGS:
        raise InputError(f"'ether proto {value}' is not supported: flows do not keep the kind of tag; write 'vlan'")
    if number < SMALLEST_ETHERTYPE or number in (*OTHER_TAGS, *CARRIERS, ETHERNET, PPP_CONTROL):
        raise InputError(
            f"'ether proto {value}' is not supported: flows keep the type of the packet behind that header"
        )
    return _equals("ethertype", number)


def _protocol(layer: str | None, value: str, outer: bool) -> Test:
    if layer == "ether":
        return _ethertype(value)
    number = _PROTOCOL_NUMBERS.get(value) or _number(value, "a protocol's number", 255)
    if number == _AUTHENTICATION or (number in _IPV6_EXTENSIONS and layer != "ip"):
        raise InputError(f"the protocol {value} is not supported: flows keep the protocol behind extension headers")
    if number in TUNNEL_PROTOCOLS and not outer:
        raise _tunnel_error(f"the protocol {value}")
    test = _equals("proto", number)
    return _both(test, _equals("ethertype", _ETHERTYPES[layer])) if layer else test


def _tunnel_error(what: str) -> InputError:
    return InputError(f"{what} is a tunnel's, and the keys are those of the packet inside; add --outer")


def _vlan(value: str | None) -> Test:
    return (lambda flows: flows["vlan"] >= 0) if value is None else _equals("vlan", _number(value, "a VLAN", 4095))


def _multicast(layer: str | None) -> Test:
    if layer not in ("ip", "ip6"):
        raise InputError("'multicast' is supported only as 'ip multicast' and 'ip6 multicast'")
    return _addresses(_Qualifiers(layer, "dst", "net"), "224.0.0.0/3" if layer == "ip" else "ff00::/8")


def _ports(qualifiers: _Qualifiers, value: str, outer: bool) -> Test:
    layers: tuple[str, ...] = (qualifiers.layer,) if qualifiers.layer else _WITH_PORTS
    if qualifiers.kind == "portrange":
        if not (found := re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", value)):
            raise InputError(f"{value!r} is not a range of ports, such as 5060-5061")
        low, high = sorted(_number(end.lstrip("0") or "0", "a port", 0xFFFF) for end in found.groups(found[1]))
    elif re.fullmatch(r"[0-9]+-[0-9]+", value):
        raise InputError(f"{value!r} is a range: write 'portrange {value}'")
    elif value[0].isdigit():
        low = high = _number(value, "a port", 0xFFFF)
    else:
        low, layers = _service(value, layers)
        high = low
    if low == high and low in TUNNEL_PORTS and "udp" in layers and not outer:
        raise _tunnel_error(f"UDP port {value}")
    in_range = _at_ends(
        qualifiers.ends, lambda flows, end: (flows[f"{end}_port"] >= low) & (flows[f"{end}_port"] <= high)
    )
    return _both(_equals("proto", *(_PROTOCOL_NUMBERS[layer] for layer in layers)), in_range)


def _service(name: str, layers: tuple[str, ...]) -> tuple[int, tuple[str, ...]]:
    """Look a port up in the system's list of services. A name listed for TCP or UDP alone means only that one."""
    ports = {}
    for layer in ("udp", "tcp"):
        with contextlib.suppress(OSError, UnicodeError):
            ports[layer] = socket.getservbyname(name, layer)
    if len(ports) == 1:
        layers = tuple(layer for layer in layers if layer in ports)
    if not ports or not layers:
        raise InputError(f"{name!r} is not the name of such a port; write its number")
    return ports.get("tcp") or ports["udp"], layers


def _addresses(qualifiers: _Qualifiers, value: str) -> Test:
    network = _network(value, qualifiers.kind)
    version = "ip" if network.version == 4 else "ip6"
    if qualifiers.layer not in (None, version):
        raise InputError(f"{value!r} is not an address of {qualifiers.layer!r}")
    address, mask = (
        np.array(divmod(int(each), 1 << 64), np.uint64) for each in (network.network_address, network.netmask)
    )

    def within(flows: NDArray[Any], end: str) -> NDArray[np.bool_]:
        return np.asarray(
            (flows[f"{end}_high"] & mask[0] == address[0]) & (flows[f"{end}_low"] & mask[1] == address[1])
        )

    return _both(_equals("ethertype", _ETHERTYPES[version]), _at_ends(qualifiers.ends, within))


def _network(value: str, kind: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    address, slash, mask = value.partition("/")
    if slash and kind == "host":
        raise InputError(f"{value!r} is a network: write 'net {value}'")
    if re.fullmatch(r"[0-9]+(\.[0-9]+){0,2}", address) and (kind == "net" or "." in address):
        # tcpdump reads a short address as a network: 192.168 is 192.168.0.0/16.
        octets = address.count(".") + 1
        address, mask = address + ".0" * (4 - octets), mask if slash else str(8 * octets)
    try:
        given = ipaddress.ip_interface(f"{address}/{mask}" if slash or mask else address)
    except ValueError:
        names = (
            "; host names are not supported, as they may stand for other addresses now" if value[0].isalpha() else ""
        )
        raise InputError(f"{value!r} is not an IP {'network' if slash else 'address'}{names}") from None
    if "." in mask and str(given.netmask) != mask:  # Python would read 0.0.0.255 as its opposite
        raise InputError(f"the mask {mask} is not supported: its ones must come first")
    if given.ip != given.network.network_address:
        raise InputError(f"{value!r} has bits set beyond its prefix: write 'net {given.network}'")
    return given.network
