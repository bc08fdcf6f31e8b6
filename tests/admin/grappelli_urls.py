from django.urls import include, path

urlpatterns = [path("grappelli/", include("grappelli.urls")), path("", include("tests.app.urls"))]
