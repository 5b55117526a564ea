"""An object that shows any mirror or turn, sampled by a direct DFT; and ISMRMRD files with more in their header."""

import struct

import h5py
import numpy as np
from direct import dft_matrix
from scan_files import encoding_xml, fft2, write_ismrmrd

import mri_permlrcs as pl


def series(shape, frames=1):
    """(frames, *shape): smooth blobs, of which one grows brighter."""
    axes = np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij")[::-1]

    def blob(centre, width):
        return np.exp(-((sum((axis - c) ** 2 for axis, c in zip(axes, centre, strict=False)) / width**2) ** 1.5))

    still = 0.5 * blob((0, 0, 0), 0.3) + blob((0.2, -0.1, 0.15), 0.1)
    growing = np.multiply.outer(0.3 + np.arange(frames) / frames, blob((-0.08, 0.2, -0.1), 0.1))
    return (still + growing) * np.exp(2j * axes[0] - 1j * axes[1])


def coil_images(img, coils):
    """(frames, coils, ...), with a root sum of squares of one."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in img.shape[-2:]), indexing="ij")
    angle = (2 * np.pi * np.arange(coils) / coils).reshape(-1, *[1] * (img.ndim - 1))
    maps = np.exp((0.5 + 0.3j) * (x * np.cos(angle) + y * np.sin(angle)) + 1j * angle)
    return img[:, None] * maps / np.linalg.norm(maps, axis=0)


def grid(img, coils=3):
    return fft2(coil_images(img, coils)).astype(np.complex64)


def sampled(img, coord, coils=3):
    """(frames, coils, readouts, samples) at coord (frames, readouts, samples, ndim)."""
    frames = [
        images.reshape(coils, -1) @ dft_matrix(points, img.shape[1:]).T
        for images, points in zip(coil_images(img, coils), coord, strict=True)
    ]
    return np.reshape(frames, (len(img), coils, *coord.shape[1:3])).astype(np.complex64)


def radial(frames, readouts, side, step=np.pi * (5**0.5 - 1) / 2):
    """coord of twice oversampled spokes, whose angle runs on through the frames."""
    angles = step * np.arange(frames * readouts).reshape(frames, readouts, 1)
    radii = np.arange(-side, side) / 2
    return np.stack([radii * np.sin(angles), radii * np.cos(angles)], axis=-1).astype(np.float32)


def spiral(arms, side, samples):
    """coord (arms, samples, 2)."""
    time = np.arange(samples) / samples
    points = side / 2 * time * np.exp(2j * np.pi * (time * side / arms / 1.5 + np.arange(arms)[:, None] / arms))
    return np.stack([points.imag, points.real], axis=-1).astype(np.float32)


def images(scan):
    return pl.reconstruct(scan, repair=False, show_pbar=False).img


def write_with_header(path, acquisitions, encoded, recon=None, *, more, **header):
    """ISMRMRD with the XML `more` at the end of its header."""
    write_ismrmrd(path, acquisitions, encoded, recon, **header)
    with h5py.File(path, "r+") as file:
        xml = file["dataset/xml"]
        xml[0] = xml[0].replace(b"</ismrmrdHeader>", f"{more}</ismrmrdHeader>".encode())
    return path


def header_text(encoded, recon=None, **encoding):
    body = encoding_xml(encoded, recon, **encoding)
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{body}</ismrmrdHeader>'.encode()


def write_stream(path, acquisitions, encoded, **encoding):
    """ISMRMRD's streaming form: the header, the acquisitions and the closing message."""
    header = header_text(encoded, **encoding)
    with open(path, "wb") as file:
        file.write(struct.pack("<HI", 3, len(header)) + header)
        for item in acquisitions:
            file.write(struct.pack("<H", 1008))
            item.serialize_into(file.write)
        file.write(struct.pack("<H", 4))
    return path
