"""What the summary of a result says about the path, and the room that is left on it."""

from typing import TYPE_CHECKING

from pcapmp.cli.console import print_paragraph

if TYPE_CHECKING:
    from pcapmp.api.result import Result


def print_path(result: "Result") -> None:
    """Print the path in a sentence and the room that is left. A reverse path that shows nothing gets no line."""
    from pcapmp.api.result import tables_of
    from pcapmp.decisions.admission.offers import room_sentences
    from pcapmp.results.path import path_sentences

    tables = tables_of(result)
    sentences = path_sentences(tables)
    for direction, sentence in sentences.items():
        rooms = list(room_sentences(tables, direction))
        if rooms or direction == "forward" or len(sentences) == 1:
            print_paragraph(f"{direction.capitalize()} path: {sentence}.")
            for room in rooms:
                print_paragraph(f"There is {room}.")
    if sentences:
        print()
