"""What every layer uses: errors, arrays, tables, interval levels, threads and SIMD vectors."""
