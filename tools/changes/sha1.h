/* SHA-1, by which git names the two sides of a binary patch. Not for security. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define SHA1_BLOCK_BYTES 64
#define SHA1_DIGITS 40

struct sha1 {
    uint32_t state[5];
    uint64_t size;
    uint8_t block[SHA1_BLOCK_BYTES];
};

struct sha1 sha1_start(void);
void sha1_add(struct sha1 *sha1, const void *bytes, size_t size);
void sha1_finish(struct sha1 *sha1, char digits[SHA1_DIGITS + 1]);
