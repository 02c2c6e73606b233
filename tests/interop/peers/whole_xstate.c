/* A ptrace wrapper that is preloaded into the guest's kernel, and pads each write of the extended registers.
 * User-Mode Linux 6.1 saves only a fixed part of a process's extended registers. A host whose processor has
 * more registers, as with AMX, accepts only a write of the whole set. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <elf.h>
#include <string.h>
#include <sys/uio.h>

enum { GET_REGSET = 0x4204, SET_REGSET = 0x4205 };

static long (*real_ptrace)(int, int, void *, void *);
/* This buffer is static because the guest's stacks are small. That is safe because the guest has one processor. */
static char whole[1 << 16];

__attribute__((constructor)) static void find_real_ptrace(void) { real_ptrace = dlsym(RTLD_NEXT, "ptrace"); }

long ptrace(int request, int pid, void *set, void *data) {
  struct iovec all = {whole, sizeof whole}, *part = data;
  if (request != SET_REGSET || (long)set != NT_X86_XSTATE || real_ptrace(GET_REGSET, pid, set, &all) != 0 ||
      all.iov_len <= part->iov_len)
    return real_ptrace(request, pid, set, data);
  memcpy(whole, part->iov_base, part->iov_len);
  return real_ptrace(request, pid, set, &all);
}
