#include "tools/changes/sha1.h"

#include <stdio.h>
#include <string.h>

#define SHA1_ROUNDS 80

static uint32_t rotate(uint32_t word, unsigned by)
{
    return word << by | word >> (32 - by);
}

/* The round's function of three words, plus its constant. */
static uint32_t mix(unsigned round, uint32_t b, uint32_t c, uint32_t d)
{
    if (round < 20)
        return ((b & c) | (~b & d)) + 0x5a827999;
    if (round >= 40 && round < 60)
        return ((b & c) | (b & d) | (c & d)) + 0x8f1bbcdc;
    return (b ^ c ^ d) + (round < 40 ? 0x6ed9eba1 : 0xca62c1d6);
}

static void digest_block(struct sha1 *sha1)
{
    uint32_t words[SHA1_ROUNDS] = {0};
    for (unsigned i = 0; i < SHA1_BLOCK_BYTES; i++)
        words[i / 4] = words[i / 4] << 8 | sha1->block[i];
    uint32_t v[5];
    memcpy(v, sha1->state, sizeof(v));
    for (unsigned i = 0; i < SHA1_ROUNDS; i++) {
        if (i >= 16)
            words[i] = rotate(words[i - 3] ^ words[i - 8] ^ words[i - 14] ^ words[i - 16], 1);
        uint32_t next = rotate(v[0], 5) + mix(i, v[1], v[2], v[3]) + v[4] + words[i];
        v[4] = v[3];
        v[3] = v[2];
        v[2] = rotate(v[1], 30);
        v[1] = v[0];
        v[0] = next;
    }
    for (unsigned i = 0; i < 5; i++)
        sha1->state[i] += v[i];
}

struct sha1 sha1_start(void)
{
    return (struct sha1){{0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0}};
}

void sha1_add(struct sha1 *sha1, const void *bytes, size_t size)
{
    for (size_t done = 0; done < size;) {
        size_t used = sha1->size % SHA1_BLOCK_BYTES;
        size_t part = size - done < SHA1_BLOCK_BYTES - used ? size - done : SHA1_BLOCK_BYTES - used;
        memcpy(sha1->block + used, (const uint8_t *)bytes + done, part);
        done += part;
        sha1->size += part;
        if (used + part == SHA1_BLOCK_BYTES)
            digest_block(sha1);
    }
}

void sha1_finish(struct sha1 *sha1, char digits[SHA1_DIGITS + 1])
{
    uint64_t bits = sha1->size * 8;
    sha1_add(sha1, "\x80", 1);
    while (sha1->size % SHA1_BLOCK_BYTES != SHA1_BLOCK_BYTES - sizeof(bits))
        sha1_add(sha1, "", 1);
    for (int shift = 56; shift >= 0; shift -= 8)
        sha1_add(sha1, &(uint8_t){(uint8_t)(bits >> shift)}, 1);
    for (size_t i = 0; i < 5; i++)
        snprintf(digits + 8 * i, 9, "%08x", sha1->state[i]);
}
