"""Writers of the small files that the tests read. They import nothing from skda."""

import hashlib
import zlib

import numpy as np
import openpyxl

UUID = "12345678-90ab-4cde-af12-34567890abcd"
TYPES = {"<f4": "MS:1000521", "<f8": "MS:1000523", "<i4": "MS:1000519", "<i2": "IMS:1100001"}

FEATURE_XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<featureMap version="1.9"><featureList count="2">
<feature id="f_7"><position dim="0">60.5</position><position dim="1">400.25</position>
<intensity>1e3</intensity><charge>2</charge>
<subordinate><feature id="f_8"><position dim="0">1</position><position dim="1">2</position>
<intensity>3</intensity><charge>4</charge></feature></subordinate></feature>
<feature id="f_9"><position dim="1">500.5</position><position dim="0">90</position></feature>
</featureList></featureMap>
"""


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def term(accession, value=""):
    return f'<cvParam cvRef="MS" accession="{accession}" name="" value="{value}"/>\n'


def write_imzml(path, spectra, coords=None, *, compress=False, inline=False, dtype="<f4"):
    """Write pairs of m/z and intensity arrays. Equal m/z arrays are stored once."""
    codec = term("MS:1000574" if compress else "MS:1000576")
    groups = {
        "mz": term("MS:1000514") + term(TYPES["<f8"]) + codec,
        "counts": term("MS:1000515") + term(TYPES[dtype]) + codec,
    }
    ibd, offsets, body = bytes.fromhex(UUID.replace("-", "")), {}, ""
    for i, spectrum in enumerate(spectra):
        position = (i % 3 + 1, i // 3 + 1) if coords is None else coords[i]
        body += f'\n<spectrum id="s{i}" index="{i}"><scanList><scan>\n'
        body += "".join(term(f"IMS:100005{axis}", at) for axis, at in enumerate(position))
        body += "</scan></scanList><binaryDataArrayList>\n"
        for group, values, kind in zip(groups, spectrum, ("<f8", dtype), strict=True):
            data = np.asarray(values, kind).tobytes()
            data = zlib.compress(data) if compress else data
            if group == "counts" or data not in offsets:
                offsets[data] = len(ibd)
                ibd += data
            body += "<binaryDataArray>"
            body += groups[group] if inline else f'<referenceableParamGroupRef ref="{group}"/>\n'
            body += term("IMS:1000102", offsets[data]) + term("IMS:1000103", len(values))
            body += term("IMS:1000104", len(data)) + "<binary/></binaryDataArray>\n"
        body += "</binaryDataArrayList></spectrum>"
    identity = term("IMS:1000080", UUID) + term("IMS:1000091", hashlib.sha1(ibd).hexdigest())
    definitions = "".join(
        f'<referenceableParamGroup id="{name}">{terms}</referenceableParamGroup>'
        for name, terms in groups.items()
    )
    path.write_text(
        f'<?xml version="1.0"?>\n<mzML><fileContent>{identity}</fileContent>{definitions}'
        f'<run><spectrumList count="{len(spectra)}">{body}</spectrumList></run></mzML>'
    )
    path.with_suffix(".ibd").write_bytes(ibd)
    return path


def edit(path, old, new, count=-1):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, count))
    return path
