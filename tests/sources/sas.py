"""Writers of SAS's two formats, for a table of id, date, ret and size. pandas only reads them."""

import struct

import numpy as np
import pandas as pd


def ibm_float(value):
    if np.isnan(value):
        return b"." + bytes(7)
    if value == 0:
        return bytes(8)
    exponent = int(np.floor(np.log2(abs(value)) / 4)) + 1
    fraction = int(abs(value) / 16.0**exponent * 2**56)
    return bytes([(128 if value < 0 else 0) + 64 + exponent]) + fraction.to_bytes(7)


def to_sas_transport(frame, path):
    """SAS's XPORT format, version 5."""

    def cards(data):
        return data + b" " * (-len(data) % 80)

    def header(name, digits="0" * 30):
        return f"HEADER RECORD*******{name:8}HEADER RECORD!!!!!!!{digits}  ".encode()

    stamp, variables = b"01JAN20:00:00:00", b""
    for i, name in enumerate(frame):
        form = b"DATE" if name == "date" else b""
        fields = (
            2 if name == "id" else 1,
            0,
            8,
            i + 1,
            name.encode().ljust(8),
            b" " * 40,
            form.ljust(8),
        )
        variables += struct.pack(">hhhh8s40s8s20xl52x", *fields, 8 * i)
    rows = b"".join(
        r.id.encode("latin-1").ljust(8)
        + b"".join(map(ibm_float, ((r.date - pd.Timestamp("1960")).days, r.ret, r.size)))
        for r in frame.itertuples()
    )
    parts = [header("LIBRARY"), b"SAS     SAS     SASLIB  9.4".ljust(64) + stamp, stamp]
    parts += [header("MEMBER", "000000000000000001600000000140"), header("DSCRPTR")]
    parts += [b"SAS     T       SASDATA 9.4".ljust(64) + stamp, stamp]
    parts += [header("NAMESTR", "0000000004" + "0" * 20), variables, header("OBS"), rows]
    path.write_bytes(b"".join(map(cards, parts)))


def to_sas7bdat(frame, path):
    """SAS's own format: 32 bits, little-endian, with one page of metadata and one of rows."""
    size, names = 8192, b"".join(name.encode().ljust(8) for name in [*frame, "YYMMDDN"])
    columns = range(4)
    parts = [
        struct.pack("<4s16xii8xi440x", b"\xf7" * 4, 32, len(frame), 4),
        struct.pack("<4si4x", b"\xf6" * 4, 4),
        struct.pack("<4sh62x", b"\xfd\xff\xff\xff", 64 + len(names)) + names,
        b"\xff" * 4
        + bytes(8)
        + b"".join(struct.pack("<hhh2x", 0, 64 + 8 * i, len(n)) for i, n in enumerate(frame))
        + bytes(8),
        b"\xfc\xff\xff\xff"
        + bytes(8)
        + b"".join(struct.pack("<ii2xbx", 8 * i, 8, 1 if i else 2) for i in columns)
        + bytes(8),
        *(struct.pack("<4s30xhhh12x", b"\xfe\xfb\xff\xff", 0, 96, 7 * (i == 1)) for i in columns),
    ]
    pointers = [struct.pack("<ii4x", 512 * i, len(part)) for i, part in enumerate(parts, 1)]
    metadata = struct.pack("<16xhhh2x", 0, len(parts), len(parts)) + b"".join(pointers)
    metadata = b"".join(part.ljust(512, b"\0") for part in [metadata, *parts])
    rows = struct.pack("<16xhh4x", 256, len(frame)) + b"".join(
        struct.pack(
            "<8sddd", r.id.encode("latin-1"), (r.date - pd.Timestamp("1960")).days, r.ret, r.size
        )
        for r in frame.itertuples()
    )
    magic = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    header = struct.pack("<32s5xb158xii", magic, 1, size, size)
    path.write_bytes(b"".join(page.ljust(size, b"\0") for page in (header, metadata, rows)))
