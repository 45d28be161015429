"""Testing::Adder on omniORB for Python.

`adder.py serve FILE` appends a transient IOR to FILE and serves it.
`adder.py add ADDRESS` adds 1 for each line of its input, and prints each total.
"""

import sys
from pathlib import Path

import Testing
import Testing__POA
from omniORB import CORBA


class Adder(Testing__POA.Adder):
    value = 0

    def add(self, amount):
        self.value += amount
        return self.value

    def total(self):
        return self.value

    def bump(self):
        self.value += 1


def main():
    orb = CORBA.ORB_init(sys.argv)
    if sys.argv[1] == "serve":
        orb.resolve_initial_references("RootPOA").the_POAManager.activate()
        ior = orb.object_to_string(Adder()._this())
        with Path(sys.argv[2]).open("a") as file:
            print(ior, file=file)
        orb.run()
    else:
        adder = orb.string_to_object(sys.argv[2])._narrow(Testing.Adder)
        for _ in sys.stdin:
            print(adder.add(1), flush=True)


if __name__ == "__main__":
    main()
