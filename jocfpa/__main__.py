import sys

from jocfpa.cli import main

sys.exit(main())
