//! The `#[procedure]` attribute. Use it through `iaccf_guest`.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt as _;
use syn::spanned::Spanned as _;
use syn::{Error, FnArg, Ident, ItemFn, Pat, Type};

const MAX_NAME_BYTES: usize = 64;

/// The compiler calls these C functions, and their forms that end in `f`. An export's name is its symbol
/// too, so a procedure of the same name would be called in their place.
const C_FUNCTIONS: &str = "acos acosh asin asinh atan atan2 atanh bcmp cbrt ceil copysign cos cosh \
    erf erfc exp exp10 exp2 expm1 fabs fdim floor fma fmax fmaximum fmaximum_num fmin fminimum \
    fminimum_num fmod hypot ldexp lgamma_r lgammaf_r log log10 log1p log2 memcmp memcpy memmove \
    memset pow rint round roundeven sin sinh sqrt strlen tan tanh tgamma trunc";

/// Exports a function as a procedure of the same name.
#[proc_macro_attribute]
pub fn procedure(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    let (options, item) = (TokenStream::from(options), TokenStream::from(item));
    let exported = if options.is_empty() {
        syn::parse2(item.clone()).and_then(|function| export(&function))
    } else {
        Err(Error::new_spanned(options, "#[procedure] takes no options"))
    };
    let exported = exported.unwrap_or_else(Error::into_compile_error);
    quote!(#item #exported).into()
}

fn export(function: &ItemFn) -> syn::Result<TokenStream> {
    let (signature, visibility) = (&function.sig, &function.vis);
    let (callee, name) = (&signature.ident, exported_name(&signature.ident)?);
    if signature.asyncness.is_some() || signature.generics.type_params().next().is_some() {
        return Err(Error::new_spanned(signature, "a procedure is neither async nor generic"));
    }
    let [text, bound] = ["text", "bound"].map(|name| Ident::new(name, Span::mixed_site()));
    let (mut names, mut values) = (Vec::new(), Vec::new());
    for (place, input) in signature.inputs.iter().enumerate() {
        let (name, kind) = parameter(input)?;
        names.push(name);
        values.push(match kind {
            Type::Reference(reference) => {
                let owned = owner_of(&reference.elem);
                quote_spanned!(kind.span()=> &#bound[#place].read::<#owned>()?)
            }
            _ => quote_spanned!(kind.span()=> #bound[#place].read::<#kind>()?),
        });
    }
    let reply = quote_spanned! {signature.output.span()=>
        ::iaccf_guest::internal::reply(#callee(#(#values),*))
    };
    let wrapper = format_ident!("{name}_json");
    let documentation = format!("Runs `{name}` as a replica does, from JSON text to JSON text.");
    Ok(quote! {
        #[doc = #documentation]
        #[allow(dead_code)]
        #visibility fn #wrapper(
            #text: &str,
        ) -> ::iaccf_guest::Result<::iaccf_guest::internal::String> {
            let #bound = ::iaccf_guest::internal::bind(#text, [#(#names),*])?;
            #reply
        }

        #[cfg(target_arch = "wasm32")]
        const _: () = {
            #[unsafe(export_name = #name)]
            extern "C" fn __export() {
                ::iaccf_guest::internal::serve(#wrapper);
            }
        };
    })
}

/// The type to read, for a parameter that is a reference to `borrowed`.
fn owner_of(borrowed: &Type) -> TokenStream {
    match borrowed {
        Type::Path(path) if path.path.is_ident("str") => quote!(::iaccf_guest::internal::String),
        Type::Slice(slice) => {
            let item = &slice.elem;
            quote!(::iaccf_guest::internal::Vec<#item>)
        }
        _ => quote!(#borrowed),
    }
}

fn exported_name(function: &Ident) -> syn::Result<String> {
    let name = function.unraw().to_string();
    if C_FUNCTIONS.split(' ').any(|taken| matches!(name.strip_prefix(taken), Some("" | "f"))) {
        let rule = format!("the compiler calls a C function named `{name}`; rename this procedure");
        return Err(Error::new(function.span(), rule));
    }
    if name.is_ascii() && name.len() <= MAX_NAME_BYTES && !name.starts_with('_') && name != "memory"
    {
        return Ok(name);
    }
    let rule = "a procedure's name has 64 ASCII characters at most, does not start with `_`, and is not `memory`";
    Err(Error::new(function.span(), rule))
}

fn parameter(input: &FnArg) -> syn::Result<(String, &Type)> {
    let unnamed = || Error::new_spanned(input, "each parameter needs a name, which clients use");
    let FnArg::Typed(typed) = input else { return Err(unnamed()) };
    let Pat::Ident(pattern) = &*typed.pat else { return Err(unnamed()) };
    Ok((pattern.ident.unraw().to_string(), &typed.ty))
}
