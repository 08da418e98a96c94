"""Decompress one block of a BGZF or BGEN file, with libdeflate or, where that is not installed, with ISA-L.

pip installs libdeflate's Python package, `deflate`. conda has none, so the conda recipe takes ISA-L's, `isal`. On the
blocks of three VCFs, libdeflate was 0.9 to 1.5 times as fast as ISA-L, and 2.4 to 3.4 times as fast as Python's zlib.
"""

try:
    import deflate
except ImportError:
    deflate = None  # type: ignore[assignment]

# zlib's `wbits` for a stream with the header and checksum of gzip, and of zlib itself.
_GZIP_WBITS, _ZLIB_WBITS = 31, 15


def _inflate_by_isal(data: bytes | memoryview, max_size: int, is_gzip: bool) -> bytes | None:
    from isal import isal_zlib

    stream = isal_zlib.decompressobj(_GZIP_WBITS if is_gzip else _ZLIB_WBITS)
    try:
        content = stream.decompress(data, max_size + 1)
    except isal_zlib.error:  # type: ignore[misc]  # its stubs do not declare this as a class
        return None
    return content if stream.eof and len(content) <= max_size else None


def inflate(data: bytes | memoryview, max_size: int, is_gzip: bool) -> bytes | bytearray | None:
    """Return the content of a gzip or zlib stream, or None if it is damaged or has over `max_size` bytes."""
    if deflate is None:
        return _inflate_by_isal(data, max_size, is_gzip)
    try:
        return (deflate.gzip_decompress if is_gzip else deflate.zlib_decompress)(data, max_size)
    except deflate.DeflateError:
        return None
