/* oracle FILE.gguf TEXT: prints a line for each of llama.cpp's tokens, with the logits after it. */
#include <llama.h>
#include <stdio.h>
#include <string.h>

#define MOST_TOKENS 256

int main(int count, char **arguments) {
  if (count != 3) return 1;
  ggml_backend_load_all();
  struct llama_model *model = llama_model_load_from_file(arguments[1], llama_model_default_params());
  if (!model) return 2;
  const struct llama_vocab *vocabulary = llama_model_get_vocab(model);

  struct llama_batch batch = llama_batch_init(MOST_TOKENS, 0, 1);
  const char *text = arguments[2];
  batch.n_tokens = llama_tokenize(vocabulary, text, strlen(text), batch.token, MOST_TOKENS, 1, 1);
  if (batch.n_tokens < 1) return 3;
  for (int i = 0; i < batch.n_tokens; i++) {
    batch.pos[i] = i;
    batch.n_seq_id[i] = 1;
    batch.seq_id[i][0] = 0;
    batch.logits[i] = 1;
  }

  struct llama_context_params options = llama_context_default_params();
  options.n_ctx = MOST_TOKENS;
  options.n_threads = options.n_threads_batch = 1;
  options.flash_attn_type = LLAMA_FLASH_ATTN_TYPE_DISABLED;
  struct llama_context *context = llama_init_from_model(model, options);
  if (!context || llama_decode(context, batch)) return 4;

  for (int i = 0; i < batch.n_tokens; i++) {
    const float *logits = llama_get_logits_ith(context, i);
    printf("%d", batch.token[i]);
    for (int k = 0; k < llama_vocab_n_tokens(vocabulary); k++) printf(" %g", logits[k]);
    printf("\n");
  }
  return 0;
}
