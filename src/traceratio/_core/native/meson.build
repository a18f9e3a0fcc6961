cc = meson.get_compiler('c')

# One kernel source, compiled once for each instruction set; dispatch.c chooses at run time.
instruction_sets = {'baseline': []}
dispatch_args = []
if host_machine.cpu_family() == 'x86_64' and cc.get_id() != 'msvc'
  instruction_sets += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx512f', '-mavx2', '-mfma']}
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
native = static_library(
  'native',
  ['caches.c', 'dispatch.c', 'parallel.c'],
  c_args: dispatch_args,
  link_with: kernels,
  dependencies: [dependency('threads'), cc.find_library('m', required: false)],
  gnu_symbol_visibility: 'hidden',
)
