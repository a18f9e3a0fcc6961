cc = meson.get_compiler('c')

# One kernel source, compiled once for each instruction set; dispatch.c chooses at run time.
instruction_sets = {'baseline': []}
byte_sets = {}
dispatch_args = []
if host_machine.cpu_family() == 'x86_64' and cc.get_id() != 'msvc'
  instruction_sets += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx512f', '-mavx2', '-mfma']}
  byte_sets = {
    'avx2': ['-mavx2'],
    'avx2_vnni': ['-mavx2', '-mavxvnni'],
    'avx512_vnni': ['-mavx512f', '-mavx512vnni'],
  }
  dispatch_args += '-DTR_X86_KERNELS'
endif
kernel_args = cc.get_supported_arguments('-ffp-contract=fast')
if host_machine.system() == 'windows' and cc.get_id() == 'gcc'
  # MinGW may spill AVX registers to a misaligned stack (GCC bug 54412).
  kernel_args += cc.get_supported_arguments('-Wa,-muse-unaligned-vector-move')
endif
kernels = []
foreach name, flags : instruction_sets
  kernels += static_library(
    'kernel_' + name,
    'kernel.c',
    c_args: flags + kernel_args + ['-DTR_KERNEL=' + name],
    gnu_symbol_visibility: 'hidden',
  )
endforeach
foreach name, flags : byte_sets
  arguments = flags + kernel_args + ['-DTR_BYTE_GRAM=tr_bytes_' + name]
  # An older compiler or assembler does not know VNNI.
  if name == 'avx2' or cc.compiles(
    '#include "bytes.c"',
    args: arguments,
    include_directories: include_directories('.'),
    name: name,
  )
    kernels += static_library(
      'bytes_' + name,
      'bytes.c',
      c_args: arguments,
      gnu_symbol_visibility: 'hidden',
    )
    dispatch_args += '-DTR_BYTES_' + name.to_upper()
  endif
endforeach
native = static_library(
  'native',
  ['caches.c', 'dispatch.c', 'parallel.c'],
  c_args: dispatch_args,
  link_with: kernels,
  dependencies: [dependency('threads'), cc.find_library('m', required: false)],
  gnu_symbol_visibility: 'hidden',
)
