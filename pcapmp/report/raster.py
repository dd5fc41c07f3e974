"""From SVG to PNG."""

import re

import vl_convert

_SCALE = 1.5
_CLIP_PATH = re.compile(r'<clipPath id="(\w+)"><rect ([^<>]*)/></clipPath>')
_FILTER = r'<filter id="\1" filterUnits="userSpaceOnUse" color-interpolation-filters="sRGB" \2><feOffset/></filter>'
_UNSEEN_DOT = re.compile(r'<path [^<>]*fill-opacity="0"[^<>]*/>')  # there for the pointer alone


def png(svg: str) -> bytes:
    """Draw a chart that Vega wrote.

    The renderer paints all of a clipped line before it cuts it, and ours run far outside the plot, for zooming.
    A filter that changes nothing cuts to the same rectangle, and paints only that.
    """
    filters = {found[1] for found in _CLIP_PATH.finditer(svg)}

    def filtered(found: re.Match[str]) -> str:
        return f'{found[1]} filter="url(#{found[2]})"' if found[2] in filters else found[0]

    svg = re.sub(r'(<g [^<>]*) clip-path="url\(#(\w+)\)"', filtered, _CLIP_PATH.sub(_FILTER, svg))
    return vl_convert.svg_to_png(_UNSEEN_DOT.sub("", svg), _SCALE)
