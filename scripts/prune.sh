#!/bin/sh
# Removes from the image's conda environment what neither a run nor the compiling of a form reads.
set -eu
cd "$1"

# A form is C, and includes only the headers of Python, of UFCx and of the C library.
find include -mindepth 1 -maxdepth 1 ! -name 'python3*' ! -name 'ufcx.h' -exec rm -r {} +
rm -rf lib/gcc/*/*/include/c++ lib/gcc/*/*/plugin lib/gcc/*/*/libstdc++* lib/cmake
rm -f libexec/gcc/*/*/cc1obj* libexec/gcc/*/*/lto1 bin/*lto-dump
rm -f lib/lib*san.so* lib/gcc/*/*/lib*san.*

# The C library against which forms are linked comes with every locale and character set.
rm -rf ./*/sysroot/usr/lib64/locale ./*/sysroot/usr/lib64/gconv ./*/sysroot/usr/share

# These come with their debugging symbols, and the last three serve only debuggers and benchmarks.
bin/*-linux-gnu-strip --strip-debug bin/python3.?? lib/libpython3.*.so.1.0 lib/libstdc++.so.6.*.* lib/libgfortran.so.5.*.*
rm -f lib/libompd.so lib/libarcher* bin/ucx_perftest

rm -rf share/doc share/info share/locale share/man etc/conda/test-files
find lib/python3.??/site-packages/scipy lib/python3.??/site-packages/h5py -name tests -prune -exec rm -r {} +
