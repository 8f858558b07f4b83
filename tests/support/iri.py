"""A few made-up lines in the IRI layout."""

HEADER = "IRI_KEY WEEK SY GE VEND  ITEM  UNITS DOLLARS  F    D PR"
LINES = [
    " 200001 1114  0  1  4200    77     3     8.97 NONE 0 0",
    " 200001 1117  0  1  4200    77     4    11.96 NONE 0 0",
    " 200001 1116  0  1  4200    77    20    39.80 A+   2 1",
    " 200001 1118  0  2  4200    77     5    14.95 FS-B 0 0",
    "1300002 1121 88  4 99998 31000 10000 19900.00      1 0",
]
STORES = [
    "IRI_KEY OU EST_ACV  Market_Name              Open Clsd MskdName",
    " 200001 DR 3.100001 WASHINGTON, DC            610 1115 Chain4  ",
    " 200001 DR     3.25 WASHINGTON, DC           1116 9998 Chain41 ",
    "1300002 DR      0.9 PEORIA/SPRINGFLD.         900 9998 NONE    ",
]


def deliver(folder, name="soup_drug_1114_1165", lines=LINES, stores=STORES, end="\r\n"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(end.join([HEADER, *lines]).encode("latin-1"))
    (folder / "Delivery_Stores").write_bytes(end.join([*stores, ""]).encode())
