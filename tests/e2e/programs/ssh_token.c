/* A FIDO token for OpenSSH's SecurityKeyProvider, with one Ed25519 key. It has had its PIN if TOKEN_HAS_PIN is set. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <openssl/evp.h>
#include <openssl/sha.h>

enum { TOUCHED = 0x01, VERIFIED = 0x04 };

struct enrolment {
    uint8_t flags;
    struct { uint8_t *bytes; size_t length; } public_key, handle, signature, certificate, authenticator_data;
};

struct assertion {
    uint8_t flags;
    uint32_t counter;
    struct { uint8_t *bytes; size_t length; } r, s;
};

static EVP_PKEY *own_key(void)
{
    static const uint8_t seed[32] = {1};
    return EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, seed, sizeof seed);
}

uint32_t sk_api_version(void)
{
    return 0x000a0000;
}

int sk_enroll(uint32_t algorithm, const uint8_t *challenge, size_t challenge_length, const char *application,
              uint8_t flags, const char *pin, void *options, struct enrolment **answer)
{
    struct enrolment *made = *answer = calloc(1, sizeof *made);
    made->flags = flags;
    made->public_key.bytes = malloc(made->public_key.length = 32);
    made->handle.bytes = calloc(made->handle.length = 1, 1);
    made->signature.bytes = calloc(1, 1);
    return EVP_PKEY_get_raw_public_key(own_key(), made->public_key.bytes, &made->public_key.length) == 1 ? 0 : -1;
}

int sk_sign(uint32_t algorithm, const uint8_t *data, size_t length, const char *application, const uint8_t *handle,
            size_t handle_length, uint8_t flags, const char *pin, void *options, struct assertion **answer)
{
    struct assertion *made = *answer = calloc(1, sizeof *made);
    EVP_MD_CTX *signer = EVP_MD_CTX_new();
    /* The hash of the application, the flags, a counter of 0, and the hash of the data. */
    uint8_t message[32 + 1 + 4 + 32] = {0};

    SHA256((const uint8_t *)application, strlen(application), message);
    message[32] = made->flags = TOUCHED | (getenv("TOKEN_HAS_PIN") ? VERIFIED : 0);
    SHA256(data, length, message + 37);
    made->r.bytes = malloc(made->r.length = 64);
    EVP_DigestSignInit(signer, NULL, NULL, NULL, own_key());
    return EVP_DigestSign(signer, made->r.bytes, &made->r.length, message, sizeof message) == 1 ? 0 : -1;
}

int sk_load_resident_keys(const char *pin, void *options, void *keys, size_t *count)
{
    return -1;
}
