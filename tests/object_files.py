"""Reading the object files of other systems."""

import struct


def _name(data, at):
    return data[at : data.index(0, at)].decode()


def read_elf(data):
    """The processor of an object file, and the symbols that it leaves to the loader."""
    (start,), (number,) = struct.unpack_from("<Q", data, 40), struct.unpack_from("<H", data, 60)
    sections = [struct.unpack_from("<4xI16xQQI", data, start + 64 * k) for k in range(number)]
    _, at, size, link = next(each for each in sections if each[0] == 2)
    symbols = struct.iter_unpack("<I2xH16x", data[at : at + size])
    needed = {_name(data, sections[link][1] + name) for name, home in symbols if name and not home}
    return struct.unpack_from("<H", data, 18)[0], needed


def read_mach_o(data):
    at = 32
    while (command := struct.unpack_from("<6I", data, at))[0] != 2:
        at += command[1]
    start, number, names = command[2:5]
    symbols = struct.iter_unpack("<IB11x", data[start : start + 16 * number])
    needed = {_name(data, names + name)[1:] for name, kind in symbols if kind == 1}
    return struct.unpack_from("<I", data, 4)[0], needed
