"""A client of Tango's test device, on Debian's python3-tango.

`tango_client.py PORT` takes commands from its input, and answers each with a numbered line:

  write N   writes an attribute
  read      prints its value
  load      writes ever higher values until a call fails, and prints the last that was acknowledged
"""

import sys

import tango

ATTRIBUTE = "long_scalar_w"


def load(device):
    value = first = device.read_attribute(ATTRIBUTE).w_value
    try:
        while True:
            device.write_attribute(ATTRIBUTE, value + 1)
            value += 1
            if value == first + 100:
                print("under load", flush=True)
    except tango.DevFailed:
        return value


def obey(device, command, *values):
    if command == "load":
        return load(device)
    if command == "write":
        device.write_attribute(ATTRIBUTE, int(values[0]))
    return device.read_attribute(ATTRIBUTE).w_value


def main():
    device = tango.DeviceProxy(f"tango://127.0.0.1:{sys.argv[1]}/sys/tg_test/1#dbase=no")
    device.set_timeout_millis(60_000)
    for number, line in enumerate(sys.stdin, 1):
        print(f"answer {number}: {obey(device, *line.split())}", flush=True)


if __name__ == "__main__":
    main()
