"""Execute the notebooks, and stop at the first error."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="all of them, if none is given")
    parser.add_argument("--save", action="store_true", help="write the outputs to the notebooks")
    options = parser.parse_args()
    for path in options.paths or sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        client = NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True)
        client.execute(cwd=path.parent)
        if options.save:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
