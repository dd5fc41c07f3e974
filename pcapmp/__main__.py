"""python -m pcapmp"""

from pcapmp.cli.main import main

if __name__ == "__main__":
    main()
