"""Raw files as other programs write them, and what a source made of one holds."""

import struct

import h5py
import ismrmrd
import ismrmrd.serialization
import numpy as np
import scipy.io
from twixtools import hdr_def, mdh_def

from scanner_sim.readers import open_file
from tests.scans import STEP_1

SUBJECT = "Müller^Erika"


def mrd_header(encoded, recon=None, coils=4):
    """XML for k-space of (ky, kx) with pixels of 1 mm, which names a subject."""

    def space(rows, columns):
        sizes = f"<x>{columns}</x><y>{rows}</y><z>1</z>"
        return f"<matrixSize>{sizes}</matrixSize><fieldOfView_mm>{sizes}</fieldOfView_mm>"

    return f"""<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
    <subjectInformation><patientName>{SUBJECT}</patientName></subjectInformation>
    <acquisitionSystemInformation><receiverChannels>{coils}</receiverChannels></acquisitionSystemInformation>
    <experimentalConditions><H1resonanceFrequency_Hz>63500000</H1resonanceFrequency_Hz></experimentalConditions>
    <encoding><encodedSpace>{space(*encoded)}</encodedSpace><reconSpace>{space(*recon or encoded)}</reconSpace>
    <encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{encoded[0] - 1}</maximum>
    <center>{encoded[0] // 2}</center></kspace_encoding_step_1></encodingLimits>
    <trajectory>cartesian</trajectory></encoding></ismrmrdHeader>"""


def _acquisitions(kspace):
    for row in range(kspace.shape[1]):
        acquisition = ismrmrd.Acquisition.from_array(kspace[:, row], center_sample=kspace.shape[2] // 2)
        acquisition.idx.kspace_encode_step_1 = row
        yield acquisition


def write_mrd(path, kspace, group="dataset", header=None):
    dataset = ismrmrd.Dataset(str(path), group)
    dataset.write_xml_header((header or mrd_header(kspace.shape[1:], coils=len(kspace))).encode())
    for acquisition in _acquisitions(kspace):
        dataset.append_acquisition(acquisition)
    dataset.close()


def write_stream(path, kspace):
    text = mrd_header(kspace.shape[1:], coils=len(kspace)).encode()
    with path.open("wb") as file:
        file.write(struct.pack("<HI", 3, len(text)) + text)
        serializer = ismrmrd.serialization.ProtocolSerializer(file)
        for acquisition in _acquisitions(kspace):
            serializer.serialize(acquisition)
        serializer.close()


def write_cfl(path, array):
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))} \n# Creator\nBART\n")
    path.with_suffix(".cfl").write_bytes(array.astype("<c8").tobytes("F"))


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            parts = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
            file[name] = parts if np.iscomplexobj(array) else array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)


def twix_protocol(columns, rows, **more):
    """The ASCCONV values for an image of 2 mm pixels; `__` in a keyword stands for a dot."""
    return {
        "tProtocolName": f'"{SUBJECT}"',
        "sKSpace.lBaseResolution": columns,
        "sKSpace.lPhaseEncodingLines": rows,
        "sKSpace.ucTrajectory": "0x1",
        "sSliceArray.asSlice[0].dReadoutFOV": 2.0 * columns,
        "sSliceArray.asSlice[0].dPhaseFOV": 2.0 * rows,
        "sSliceArray.asSlice[0].dThickness": 5,
        "sRXSPEC.alDwellTime[0]": 5000,
    } | {name.replace("__", "."): value for name, value in more.items()}


def twix_lines(kspace, rows=None, flags=(), height_mm=0, **counters):
    """(data, flags, fields) for rows of (coil, ky, kx)."""
    fields = {"CenterCol": kspace.shape[2] // 2, "CenterLin": kspace.shape[1] // 2}
    fields["SliceData"] = mdh_def.SliceData(mdh_def.SlicePos(0, 0, height_mm), (1, 0, 0, 0))
    return [
        (kspace[:, row], flags, fields | {"Counter": mdh_def.LineCounter(Lin=row, **counters)})
        for row in (range(kspace.shape[1]) if rows is None else rows)
    ]


def _twix_measurement(protocol, lines, vb, packet, config):
    def mdh(flags, **fields):
        mask = sum(1 << mdh_def.mask_dict[name] for name in flags)
        return bytes((mdh_def.VB17_header if vb else mdh_def.Scan_header)(EvalInfoMask=mask, **fields))

    values = "".join(f"{name} = {value}\n" for name, value in protocol.items())
    text = f"### ASCCONV BEGIN ###\n{values}\n### ASCCONV END ###".encode("latin-1")
    named = {b"Config\0": config.encode() + b"\0", b"MeasYaps\0": text}
    sections = b"".join(name + struct.pack("<I", len(own)) + own for name, own in named.items())
    parts = [struct.pack("<II", 8 + len(sections), 2), sections]
    for number, (data, flags, fields) in enumerate(lines):
        if number == 3:
            parts += [mdh(["SYNCDATA"], FlagsAndDMALength=len(mdh([])) + len(packet)), packet]
        own = mdh(flags, SamplesInScan=data.shape[1], UsedChannels=len(data), **fields)
        parts += [b"" if vb else own, *((own if vb else bytes(32)) + coil.astype("<c8").tobytes() for coil in data)]
    return b"".join([*parts, mdh(["ACQEND"]), bytes(160)])


def write_twix(path, *measurements, vb=False, packet=b"\1" * 108, config=""):
    """Each measurement is a protocol and its lines. `packet` follows the third line, as synchronous data.

    `config` is the text of the section that is in the XProtocol format.
    """
    bodies = [_twix_measurement(protocol, lines, vb, packet, config) for protocol, lines in measurements]
    table = np.zeros((), hdr_def.MultiRaidFileHeader)
    table["hdr"]["count_"], sizes = len(bodies), [len(body) for body in bodies]
    table["entry"]["len_"][: len(sizes)] = sizes
    table["entry"]["off_"][: len(sizes)] = table.nbytes + np.cumsum([0, *sizes[:-1]])
    path.write_bytes((b"" if vb else table.tobytes()) + b"".join(bodies))


def _write_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def _twix(kspace):
    return twix_protocol(kspace.shape[2] // 2, kspace.shape[1]), twix_lines(kspace)


# By a file name, what writes (coil, ky, kx) to it in that format's usual layout. Twix reads as oversampled.
WRITERS = {
    "mrd.h5": write_mrd,
    "stream.mrd": write_stream,
    "ve.dat": lambda path, kspace: write_twix(path, _twix(kspace)),
    "vb.dat": lambda path, kspace: write_twix(path, _twix(kspace), vb=True),
    "bart.cfl": lambda path, kspace: write_cfl(path, kspace.T[:, :, None]),
    "plain.npy": _write_npy,
    "fortran.npy": lambda path, kspace: _write_npy(path, np.asfortranarray(kspace, ">c16")),
    "pairs.npy": lambda path, kspace: _write_npy(path, np.stack([kspace.real, kspace.imag], -1)),
    "packed.npz": lambda path, kspace: np.savez_compressed(path, anything=kspace, mask=np.ones(kspace.shape[1:])),
    "v5.mat": lambda path, kspace: scipy.io.savemat(path, {"DATA": np.moveaxis(kspace, 0, -1), "note": "text"}),
    "struct.mat": lambda path, kspace: scipy.io.savemat(path, {"scan": {"kSpace": kspace}}, do_compression=True),
    "v73.mat": lambda path, kspace: write_mat73(path, raw=np.moveaxis(kspace, 0, -1)),
    "fastmri.h5": lambda path, kspace: write_hdf5(
        path, kspace=kspace.swapaxes(1, 2)[None], ismrmrd_header=mrd_header(kspace.shape[1:])
    ),
}


def batches(source):
    return list(source.batches())


def headers_of(source):
    return np.concatenate([batch.headers for batch in batches(source)])


def read_kspace(path, **settings):
    """(coil, ky, kx) from the readouts of a file with one frame."""
    source = open_file(path, settings)
    data = np.concatenate([batch.data for batch in batches(source)])
    kspace = np.zeros((source.header.encoding.encoded.matrix[1], *data.shape[1:]), np.complex64)
    kspace[headers_of(source)["idx"][STEP_1]] = data
    return kspace.swapaxes(0, 1)
