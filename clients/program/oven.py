"""A stand-in for a test bench: bake one batch in an oven that runs hot or cold, and print how far off it came out.

Any program in any language works the same way: the parameters arrive as JSON on standard input, and the last line that
it prints is the loss.
"""

import json
import math
import random
import sys


def main() -> None:
    offset = float(sys.argv[1])  # how many degrees this oven is off
    recipe = json.load(sys.stdin)
    heat, minutes = recipe["degrees"] + offset + random.gauss(0, 1), recipe["minutes"]
    crust = (heat - 200) / 40 + 0.5 * math.log(minutes / 30)
    core = (heat - 200) / 120 + 1.5 * math.log(minutes / 30)
    print(crust**2 + core**2)


if __name__ == "__main__":
    main()
